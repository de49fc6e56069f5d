//! DPoP, status lists, key sets, receipts and the OpenID4VC proofs.
