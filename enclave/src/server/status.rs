//! Refusals as gRPC statuses.

use kcs_formats::{Code, Refusal};
use kcs_proto::ErrorDetail;
use tonic::{Code as Grpc, Response, Status};

pub(super) type Answer<T> = Result<Response<T>, Status>;

pub(super) fn answer<T>(result: Result<T, Refusal>) -> Answer<T> {
    result.map(Response::new).map_err(status)
}

pub(super) fn status(refusal: Refusal) -> Status {
    let code = match refusal.code() {
        Code::Malformed
        | Code::TooLarge
        | Code::Unsupported
        | Code::UnsupportedProfile
        | Code::CredentialInvalid
        | Code::RequestIdReused => Grpc::InvalidArgument,
        Code::Unauthenticated => Grpc::Unauthenticated,
        Code::RoleMissing
        | Code::PolicyDenied
        | Code::ConstraintViolated
        | Code::LimitExceeded
        | Code::DelegationWidens
        | Code::OrderRejected
        | Code::ApprovalRejected => Grpc::PermissionDenied,
        Code::NotFound => Grpc::NotFound,
        Code::AlreadyExists => Grpc::AlreadyExists,
        Code::KeyInactive | Code::Frozen | Code::Expired | Code::NotYetValid => {
            Grpc::FailedPrecondition
        }
        Code::QuotaExceeded => Grpc::ResourceExhausted,
        Code::Unavailable => Grpc::Unavailable,
        _ => Grpc::Internal,
    };
    if code == Grpc::Internal {
        tracing::error!(rule = refusal.rule(), "a call failed inside the enclave");
    }
    let detail = ErrorDetail { code: refusal.code().as_str().into(), rule: refusal.rule().into() };
    detail.into_status(code, refusal.message())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fault_is_an_internal_error() {
        let is_internal =
            |code: &&Code| status(Refusal::new(**code, "", "")).code() == Grpc::Internal;
        assert_eq!(Code::ALL.iter().filter(is_internal).collect::<Vec<_>>(), [&Code::Internal]);
    }
}
