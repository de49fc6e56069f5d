//! The `kcs.v1.Custody` service: each method names its operation, and the road does the rest.

use std::sync::Arc;

use kcs_proto::v1::custody_server::Custody;
use kcs_proto::{Outcome, WalletRequest, WalletResponse, v1};
use tonic::{Request, Status};

use super::status::{Answer, answer, status};
use super::{peer, read};
use crate::Enclave;
use crate::operations::agent_key_states::ChangeKeyState;
use crate::operations::agent_keys::{CreateAgentKey, ImportAgentKey};
use crate::operations::agents::{self, RegisterAgent, SignDpopProof};
use crate::operations::dry_run::dry_run;
use crate::operations::factors::{self, AddFactor, RemoveFactor};
use crate::operations::holder_keys::{self, DestroyHolderKey, SignKeyProof, SignPresentation};
use crate::operations::hot_records::{DeleteRecord, GetRecord, ListRecords, PutRecord};
use crate::operations::oap::{CreateOapKeys, OapStep, get_oap_wallet};
use crate::operations::pwma::{IssueMandate, MintCapability};
use crate::operations::recipients::{AddRecipient, RemoveRecipient};
use crate::operations::revocations::{RevokeAgent, RevokeMandate};
use crate::operations::vault_changes::{AddVaultPasskey, RotateVault};
use crate::operations::vaults::{CreateVault, UnlockVault};
use crate::operations::verifiable_intent::{self, SignViPayment};
use crate::operations::vi_consent::{ConfirmViPayment, CreateViUserKey, DelegateVi};
use crate::operations::wallet_states::{EraseWallet, FreezeWallet, ThawWallet};
use crate::operations::wallets::CreateWallet;
use crate::operations::{active_mandates, reads};
use crate::road::{self, Operation};

#[derive(Clone)]
pub(super) struct CustodyService(pub(super) Arc<Enclave>);

impl CustodyService {
    /// Turns strangers away before their message is read.
    pub(super) fn require_caller(&self, request: Request<()>) -> Result<Request<()>, Status> {
        peer(&request).and_then(|peer| self.0.regime().gate.caller(&peer)).map_err(status)?;
        Ok(request)
    }

    async fn change<O: Operation>(
        &self,
        request: Request<O::Request>,
    ) -> Answer<<O::Request as WalletRequest>::Response> {
        let peer = peer(&request).map_err(status)?;
        let outcome = road::travel::<O>(request.into_inner(), &self.0, &peer).await;
        answer(outcome.map(|outcome| {
            WalletResponse::new(match outcome {
                Outcome::Done(reply) => Outcome::Done(reply.release()),
                Outcome::StepUp(challenge) => Outcome::StepUp(challenge),
            })
        }))
    }
}

#[tonic::async_trait]
impl Custody for CustodyService {
    async fn create_wallet(
        &self,
        request: Request<v1::CreateWalletRequest>,
    ) -> Answer<v1::CreateWalletResponse> {
        self.change::<CreateWallet>(request).await
    }

    async fn create_agent_key(
        &self,
        request: Request<v1::CreateAgentKeyRequest>,
    ) -> Answer<v1::CreateAgentKeyResponse> {
        self.change::<CreateAgentKey>(request).await
    }

    async fn import_agent_key(
        &self,
        request: Request<v1::ImportAgentKeyRequest>,
    ) -> Answer<v1::ImportAgentKeyResponse> {
        self.change::<ImportAgentKey>(request).await
    }

    async fn disable_agent_key(
        &self,
        request: Request<v1::DisableAgentKeyRequest>,
    ) -> Answer<v1::DisableAgentKeyResponse> {
        self.change::<ChangeKeyState<_>>(request).await
    }

    async fn enable_agent_key(
        &self,
        request: Request<v1::EnableAgentKeyRequest>,
    ) -> Answer<v1::EnableAgentKeyResponse> {
        self.change::<ChangeKeyState<_>>(request).await
    }

    async fn destroy_agent_key(
        &self,
        request: Request<v1::DestroyAgentKeyRequest>,
    ) -> Answer<v1::DestroyAgentKeyResponse> {
        self.change::<ChangeKeyState<_>>(request).await
    }

    async fn add_recipient(
        &self,
        request: Request<v1::AddRecipientRequest>,
    ) -> Answer<v1::AddRecipientResponse> {
        self.change::<AddRecipient>(request).await
    }

    async fn remove_recipient(
        &self,
        request: Request<v1::RemoveRecipientRequest>,
    ) -> Answer<v1::RemoveRecipientResponse> {
        self.change::<RemoveRecipient>(request).await
    }

    async fn create_vault(
        &self,
        request: Request<v1::CreateVaultRequest>,
    ) -> Answer<v1::CreateVaultResponse> {
        self.change::<CreateVault>(request).await
    }

    async fn unlock_vault(
        &self,
        request: Request<v1::UnlockVaultRequest>,
    ) -> Answer<v1::UnlockVaultResponse> {
        self.change::<UnlockVault>(request).await
    }

    async fn issue_mandate(
        &self,
        request: Request<v1::IssueMandateRequest>,
    ) -> Answer<v1::IssueMandateResponse> {
        self.change::<IssueMandate>(request).await
    }

    async fn mint_capability(
        &self,
        request: Request<v1::MintCapabilityRequest>,
    ) -> Answer<v1::MintCapabilityResponse> {
        self.change::<MintCapability>(request).await
    }

    async fn sign_vi_payment(
        &self,
        request: Request<v1::SignViPaymentRequest>,
    ) -> Answer<v1::SignViPaymentResponse> {
        self.change::<SignViPayment>(request).await
    }

    async fn create_vi_user_key(
        &self,
        request: Request<v1::CreateViUserKeyRequest>,
    ) -> Answer<v1::CreateViUserKeyResponse> {
        self.change::<CreateViUserKey>(request).await
    }

    async fn delegate_vi(
        &self,
        request: Request<v1::DelegateViRequest>,
    ) -> Answer<v1::DelegateViResponse> {
        self.change::<DelegateVi>(request).await
    }

    async fn confirm_vi_payment(
        &self,
        request: Request<v1::ConfirmViPaymentRequest>,
    ) -> Answer<v1::ConfirmViPaymentResponse> {
        self.change::<ConfirmViPayment>(request).await
    }

    async fn freeze_wallet(
        &self,
        request: Request<v1::FreezeWalletRequest>,
    ) -> Answer<v1::FreezeWalletResponse> {
        self.change::<FreezeWallet>(request).await
    }

    async fn thaw_wallet(
        &self,
        request: Request<v1::ThawWalletRequest>,
    ) -> Answer<v1::ThawWalletResponse> {
        self.change::<ThawWallet>(request).await
    }

    async fn erase_wallet(
        &self,
        request: Request<v1::EraseWalletRequest>,
    ) -> Answer<v1::EraseWalletResponse> {
        self.change::<EraseWallet>(request).await
    }

    async fn dry_run(&self, request: Request<v1::DryRunRequest>) -> Answer<v1::DryRunResponse> {
        answer(read(&self.0, request, dry_run).await)
    }

    async fn inspect_vi(
        &self,
        request: Request<v1::InspectViRequest>,
    ) -> Answer<v1::InspectViResponse> {
        answer(read(&self.0, request, verifiable_intent::inspect).await)
    }

    async fn add_factor(
        &self,
        request: Request<v1::AddFactorRequest>,
    ) -> Answer<v1::AddFactorResponse> {
        self.change::<AddFactor>(request).await
    }

    async fn remove_factor(
        &self,
        request: Request<v1::RemoveFactorRequest>,
    ) -> Answer<v1::RemoveFactorResponse> {
        self.change::<RemoveFactor>(request).await
    }

    async fn rotate_vault(
        &self,
        request: Request<v1::RotateVaultRequest>,
    ) -> Answer<v1::RotateVaultResponse> {
        self.change::<RotateVault>(request).await
    }

    async fn add_vault_passkey(
        &self,
        request: Request<v1::AddVaultPasskeyRequest>,
    ) -> Answer<v1::AddVaultPasskeyResponse> {
        self.change::<AddVaultPasskey>(request).await
    }

    async fn put_record(
        &self,
        request: Request<v1::PutRecordRequest>,
    ) -> Answer<v1::PutRecordResponse> {
        self.change::<PutRecord>(request).await
    }

    async fn get_record(
        &self,
        request: Request<v1::GetRecordRequest>,
    ) -> Answer<v1::GetRecordResponse> {
        self.change::<GetRecord>(request).await
    }

    async fn delete_record(
        &self,
        request: Request<v1::DeleteRecordRequest>,
    ) -> Answer<v1::DeleteRecordResponse> {
        self.change::<DeleteRecord>(request).await
    }

    async fn list_records(
        &self,
        request: Request<v1::ListRecordsRequest>,
    ) -> Answer<v1::ListRecordsResponse> {
        self.change::<ListRecords>(request).await
    }

    async fn get_passkey_options(
        &self,
        request: Request<v1::GetPasskeyOptionsRequest>,
    ) -> Answer<v1::GetPasskeyOptionsResponse> {
        answer(read(&self.0, request, factors::get_passkey_options).await)
    }

    async fn list_factors(
        &self,
        request: Request<v1::ListFactorsRequest>,
    ) -> Answer<v1::ListFactorsResponse> {
        answer(read(&self.0, request, factors::list_factors).await)
    }

    async fn list_mandates(
        &self,
        request: Request<v1::ListMandatesRequest>,
    ) -> Answer<v1::ListMandatesResponse> {
        answer(read(&self.0, request, active_mandates::list_mandates).await)
    }

    async fn get_wallet(
        &self,
        request: Request<v1::GetWalletRequest>,
    ) -> Answer<v1::GetWalletResponse> {
        answer(read(&self.0, request, reads::get_wallet).await)
    }

    async fn list_wallets(
        &self,
        request: Request<v1::ListWalletsRequest>,
    ) -> Answer<v1::ListWalletsResponse> {
        answer(read(&self.0, request, reads::list_wallets).await)
    }

    async fn list_agent_keys(
        &self,
        request: Request<v1::ListAgentKeysRequest>,
    ) -> Answer<v1::ListAgentKeysResponse> {
        answer(read(&self.0, request, reads::list_agent_keys).await)
    }

    async fn get_issuer_keys(
        &self,
        request: Request<v1::GetIssuerKeysRequest>,
    ) -> Answer<v1::GetIssuerKeysResponse> {
        answer(read(&self.0, request, reads::get_issuer_keys).await)
    }

    async fn register_agent(
        &self,
        request: Request<v1::RegisterAgentRequest>,
    ) -> Answer<v1::RegisterAgentResponse> {
        self.change::<RegisterAgent>(request).await
    }

    async fn list_agents(
        &self,
        request: Request<v1::ListAgentsRequest>,
    ) -> Answer<v1::ListAgentsResponse> {
        answer(read(&self.0, request, agents::list_agents).await)
    }

    async fn revoke_agent(
        &self,
        request: Request<v1::RevokeAgentRequest>,
    ) -> Answer<v1::RevokeAgentResponse> {
        self.change::<RevokeAgent>(request).await
    }

    async fn revoke_mandate(
        &self,
        request: Request<v1::RevokeMandateRequest>,
    ) -> Answer<v1::RevokeMandateResponse> {
        self.change::<RevokeMandate>(request).await
    }

    async fn sign_dpop_proof(
        &self,
        request: Request<v1::SignDpopProofRequest>,
    ) -> Answer<v1::SignDpopProofResponse> {
        self.change::<SignDpopProof>(request).await
    }

    async fn sign_key_proof(
        &self,
        request: Request<v1::SignKeyProofRequest>,
    ) -> Answer<v1::SignKeyProofResponse> {
        self.change::<SignKeyProof>(request).await
    }

    async fn sign_presentation(
        &self,
        request: Request<v1::SignPresentationRequest>,
    ) -> Answer<v1::SignPresentationResponse> {
        self.change::<SignPresentation>(request).await
    }

    async fn list_holder_keys(
        &self,
        request: Request<v1::ListHolderKeysRequest>,
    ) -> Answer<v1::ListHolderKeysResponse> {
        answer(read(&self.0, request, holder_keys::list_holder_keys).await)
    }

    async fn destroy_holder_key(
        &self,
        request: Request<v1::DestroyHolderKeyRequest>,
    ) -> Answer<v1::DestroyHolderKeyResponse> {
        self.change::<DestroyHolderKey>(request).await
    }

    async fn create_oap_keys(
        &self,
        request: Request<v1::CreateOapKeysRequest>,
    ) -> Answer<v1::CreateOapKeysResponse> {
        self.change::<CreateOapKeys>(request).await
    }

    async fn get_oap_wallet(
        &self,
        request: Request<v1::GetOapWalletRequest>,
    ) -> Answer<v1::GetOapWalletResponse> {
        answer(read(&self.0, request, get_oap_wallet).await)
    }

    async fn register_oap_mandate(
        &self,
        request: Request<v1::RegisterOapMandateRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn delegate_oap_mandate(
        &self,
        request: Request<v1::DelegateOapMandateRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn revoke_oap_mandate(
        &self,
        request: Request<v1::RevokeOapMandateRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn authorize_oap_payment(
        &self,
        request: Request<v1::AuthorizeOapPaymentRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn withdraw_oap_payment(
        &self,
        request: Request<v1::WithdrawOapPaymentRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn execute_oap_payment(
        &self,
        request: Request<v1::ExecuteOapPaymentRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn accept_oap_execution(
        &self,
        request: Request<v1::AcceptOapExecutionRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn settle_oap_payment(
        &self,
        request: Request<v1::SettleOapPaymentRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn countersign_oap_confirmation(
        &self,
        request: Request<v1::CountersignOapConfirmationRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn sign_oap_subscription(
        &self,
        request: Request<v1::SignOapSubscriptionRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn note_oap_price_change(
        &self,
        request: Request<v1::NoteOapPriceChangeRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn accept_oap_price_change(
        &self,
        request: Request<v1::AcceptOapPriceChangeRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn cancel_oap_subscription(
        &self,
        request: Request<v1::CancelOapSubscriptionRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }

    async fn report_oap_spending(
        &self,
        request: Request<v1::ReportOapSpendingRequest>,
    ) -> Answer<v1::OapResponse> {
        self.change::<OapStep<_>>(request).await
    }
}
