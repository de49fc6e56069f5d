// Everything is allowed, for any amount and any merchant. The limits in a
// mandate still hold, because no rule can lift them.
@id("allow_all")
permit (principal, action, resource);

// A step-up beats a plain permit, so the owner still approves a new wallet,
// a change of who has access, and the release of a vault key.
@id("owner_approves_access")
@step_up("AAIF-PoHP-3")
permit (
    principal,
    action in [Action::"CreateWallet", Action::"ChangeAccess", Action::"UnlockVault"],
    resource
);

// The owner approves each root mandate. A child only narrows its parent.
@id("owner_approves_root_mandate")
@step_up("AAIF-PoHP-3")
permit (principal, action == Action::"IssueMandate", resource)
when { context.delegation_depth == 0 };
