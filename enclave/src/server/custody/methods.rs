//! Each method names its operation, and the road does the rest.

use kcs_proto::v1::custody_server::Custody;
use kcs_proto::{WalletRequest, v1};
use tonic::Request;

use super::CustodyService;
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
use crate::server::read;
use crate::server::status::{Answer, answer};
use crate::step_up::verify_challenge;

macro_rules! methods {
    (
        changes { $($change:ident($request:ident) = $operation:ty;)+ }
        reads { $($read:ident($question:ident) -> $response:ident = $reader:path;)+ }
    ) => {
        #[tonic::async_trait]
        impl Custody for CustodyService {
            $(async fn $change(
                &self,
                request: Request<v1::$request>,
            ) -> Answer<<v1::$request as WalletRequest>::Response> {
                self.change::<$operation>(request).await
            })+

            $(async fn $read(&self, request: Request<v1::$question>) -> Answer<v1::$response> {
                answer(read(&self.0, request, $reader).await)
            })+
        }
    };
}

methods! {
    changes {
        create_wallet(CreateWalletRequest) = CreateWallet;
        create_agent_key(CreateAgentKeyRequest) = CreateAgentKey;
        import_agent_key(ImportAgentKeyRequest) = ImportAgentKey;
        disable_agent_key(DisableAgentKeyRequest) = ChangeKeyState<_>;
        enable_agent_key(EnableAgentKeyRequest) = ChangeKeyState<_>;
        destroy_agent_key(DestroyAgentKeyRequest) = ChangeKeyState<_>;
        add_recipient(AddRecipientRequest) = AddRecipient;
        remove_recipient(RemoveRecipientRequest) = RemoveRecipient;
        create_vault(CreateVaultRequest) = CreateVault;
        unlock_vault(UnlockVaultRequest) = UnlockVault;
        issue_mandate(IssueMandateRequest) = IssueMandate;
        mint_capability(MintCapabilityRequest) = MintCapability;
        sign_vi_payment(SignViPaymentRequest) = SignViPayment;
        create_vi_user_key(CreateViUserKeyRequest) = CreateViUserKey;
        delegate_vi(DelegateViRequest) = DelegateVi;
        confirm_vi_payment(ConfirmViPaymentRequest) = ConfirmViPayment;
        freeze_wallet(FreezeWalletRequest) = FreezeWallet;
        thaw_wallet(ThawWalletRequest) = ThawWallet;
        erase_wallet(EraseWalletRequest) = EraseWallet;
        add_factor(AddFactorRequest) = AddFactor;
        remove_factor(RemoveFactorRequest) = RemoveFactor;
        rotate_vault(RotateVaultRequest) = RotateVault;
        add_vault_passkey(AddVaultPasskeyRequest) = AddVaultPasskey;
        put_record(PutRecordRequest) = PutRecord;
        get_record(GetRecordRequest) = GetRecord;
        delete_record(DeleteRecordRequest) = DeleteRecord;
        list_records(ListRecordsRequest) = ListRecords;
        register_agent(RegisterAgentRequest) = RegisterAgent;
        revoke_agent(RevokeAgentRequest) = RevokeAgent;
        revoke_mandate(RevokeMandateRequest) = RevokeMandate;
        sign_dpop_proof(SignDpopProofRequest) = SignDpopProof;
        sign_key_proof(SignKeyProofRequest) = SignKeyProof;
        sign_presentation(SignPresentationRequest) = SignPresentation;
        destroy_holder_key(DestroyHolderKeyRequest) = DestroyHolderKey;
        create_oap_keys(CreateOapKeysRequest) = CreateOapKeys;
        register_oap_mandate(RegisterOapMandateRequest) = OapStep<_>;
        delegate_oap_mandate(DelegateOapMandateRequest) = OapStep<_>;
        revoke_oap_mandate(RevokeOapMandateRequest) = OapStep<_>;
        authorize_oap_payment(AuthorizeOapPaymentRequest) = OapStep<_>;
        withdraw_oap_payment(WithdrawOapPaymentRequest) = OapStep<_>;
        execute_oap_payment(ExecuteOapPaymentRequest) = OapStep<_>;
        accept_oap_execution(AcceptOapExecutionRequest) = OapStep<_>;
        settle_oap_payment(SettleOapPaymentRequest) = OapStep<_>;
        countersign_oap_confirmation(CountersignOapConfirmationRequest) = OapStep<_>;
        sign_oap_subscription(SignOapSubscriptionRequest) = OapStep<_>;
        note_oap_price_change(NoteOapPriceChangeRequest) = OapStep<_>;
        accept_oap_price_change(AcceptOapPriceChangeRequest) = OapStep<_>;
        cancel_oap_subscription(CancelOapSubscriptionRequest) = OapStep<_>;
        report_oap_spending(ReportOapSpendingRequest) = OapStep<_>;
    }
    reads {
        dry_run(DryRunRequest) -> DryRunResponse = dry_run;
        inspect_vi(InspectViRequest) -> InspectViResponse = verifiable_intent::inspect;
        get_passkey_options(GetPasskeyOptionsRequest) -> GetPasskeyOptionsResponse =
            factors::get_passkey_options;
        list_factors(ListFactorsRequest) -> ListFactorsResponse = factors::list_factors;
        verify_challenge(VerifyChallengeRequest) -> VerifyChallengeResponse = verify_challenge;
        list_mandates(ListMandatesRequest) -> ListMandatesResponse = active_mandates::list_mandates;
        get_wallet(GetWalletRequest) -> GetWalletResponse = reads::get_wallet;
        list_wallets(ListWalletsRequest) -> ListWalletsResponse = reads::list_wallets;
        list_agent_keys(ListAgentKeysRequest) -> ListAgentKeysResponse = reads::list_agent_keys;
        get_issuer_keys(GetIssuerKeysRequest) -> GetIssuerKeysResponse = reads::get_issuer_keys;
        list_agents(ListAgentsRequest) -> ListAgentsResponse = agents::list_agents;
        list_holder_keys(ListHolderKeysRequest) -> ListHolderKeysResponse =
            holder_keys::list_holder_keys;
        get_oap_wallet(GetOapWalletRequest) -> GetOapWalletResponse = get_oap_wallet;
    }
}
