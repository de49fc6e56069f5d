//! The vendors' roots of trust.

/// SHA-256, in hex, of the DER of each trusted root certificate.
///
/// The type is private so that only this crate's tests can put other roots in their place.
/// Others can only add a `simulated_vendor_root`.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "verifiers"), expect(dead_code))]
pub(crate) struct Roots {
    pub(crate) nitro: &'static str,
    pub(crate) milan: &'static str,
    pub(crate) genoa: &'static str,
    pub(crate) turin: &'static str,
}

impl Roots {
    pub(crate) const VENDORS: Self = Self {
        nitro: "641a0321a3e244efe456463195d606317ed7cdcc3c1756e09893f3c68f79bb5b",
        milan: "69d063b45344d26a2e94e1f4210de49ef555308287d4c174445c95639a540bcd",
        genoa: "4c6598d19c18719c5dfd4a7d335f674e5bfe1d8f800cea2cf270c10d103db2f1",
        turin: "1f084161a44bb6d93778a904877d4819cafa5d05ef4193b2ded9dd9c73dd3f6a",
    };
}
