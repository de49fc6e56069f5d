//! Credentials that have verified once get no more trust than new ones.

use super::{Holder, purchase};
use crate::operators::site::revise_files;

const INSPECT: &str = "vi inspect --l1 l1 --l2 l2";

#[test]
fn they_still_expire() {
    let holder = Holder::new().delegated();
    holder.dev.kcs(INSPECT).exits(0);
    holder.dev.kcs("sim clock --advance 86400").exits(0);
    holder.dev.kcs(INSPECT).refused("EXPIRED", "exp");
    holder.sign(&purchase(1), "").refused("EXPIRED", "exp");
}

#[test]
fn they_end_with_the_policys_trust_in_their_issuer() {
    let holder = Holder::new().delegated();
    holder.sign(&purchase(1), "").exits(0);
    let other_key = holder.agent.to_string();
    revise_files(&holder.dev, &[("dev/card-issuer.json", &other_key)], "").exits(0);
    holder.sign(&purchase(2), "").refused("CREDENTIAL_INVALID", "issuer");
}

#[test]
fn an_l2_passes_under_no_other_l1() {
    let holder = Holder::new().delegated();
    holder.dev.kcs(INSPECT).exits(0);
    holder.save("l1", holder.dev.kcs("sim issuer card user"));
    holder.dev.kcs(INSPECT).refused("CREDENTIAL_INVALID", "sd_hash");
}
