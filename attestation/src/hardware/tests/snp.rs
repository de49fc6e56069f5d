//! SEV-SNP reports.

use super::pki::{self, Draft, EC_KEYS, RSA_KEYS};
use super::{Exchange, Machine};
use crate::{Generation, Hex, Platform, Tcb, TimeSource};

const GENERATIONS: [Generation; 3] = [Generation::Milan, Generation::Genoa, Generation::Turin];
const MEASUREMENT: [u8; 48] = [0x4d; 48];

// Offsets in a report.
const VERSION: usize = 0x00;
const POLICY_BITS_16_TO_23: usize = 0x0a;
const VMPL: usize = 0x30;
const ALGORITHM: usize = 0x34;
const PLATFORM_INFO: usize = 0x40;
const KEY_INFO: usize = 0x48;
const REPORT_DATA: usize = 0x50;
const LAUNCH_MEASUREMENT: usize = 0x90;
const CPUID: usize = 0x188;
const CHIP_ID: usize = 0x1a0;
const SIGNATURE: usize = 0x2a0;
const REPORTED_TCB: usize = 0x180;
const OTHER_TCBS: [(&str, usize); 3] = [("current", 0x38), ("committed", 0x1e0), ("launch", 0x1f0)];

#[test]
fn a_report_binds_the_session() {
    for generation in GENERATIONS {
        Chip::new(generation).assert_binds_the_session();
        Chip::new(generation).with_vlek().assert_binds_the_session();
    }
    assert_eq!(patched(REPORT_DATA + 63, &[1]).refusal(), "binding");
}

#[test]
fn a_client_does_not_trust_the_test_root() {
    assert_eq!(milan().exchange().verify_as_a_client().unwrap_err().rule(), "chain");
}

#[test]
fn the_nitro_clock_is_out_of_reach() {
    assert_eq!(milan().stating(|s| s.time_source = TimeSource::Nsm).refusal(), "time_source");
}

#[test]
fn versions_two_to_five_are_known() {
    for version in 2..=5 {
        patched(VERSION, &[version]).verify().unwrap();
    }
    for version in [1, 6] {
        patched(VERSION, &[version]).assert_refused("unsupported", "version");
    }
}

#[test]
fn an_unknown_or_absent_signature_is_refused() {
    patched(ALGORITHM, &[2]).assert_refused("unsupported", "algorithm");
    for key_info in [1 << 1, 2 << 2, 7 << 2] {
        patched(KEY_INFO, &[key_info]).assert_refused("unsupported", "signing key");
    }
    for padding in [SIGNATURE + 48, SIGNATURE + 71, SIGNATURE + 120, 0x49f] {
        milan().exchange().with(|x| x.evidence[padding] = 1).assert_refused("malformed", "padding");
    }
    milan().exchange().with(|x| x.evidence.push(0)).assert_refused("malformed", "found 1185");
}

#[test]
fn the_leaf_must_be_of_the_kind_that_the_report_names() {
    patched(KEY_INFO, &[1 << 2]).assert_refused("missing", "VLEK");
    milan().with_vlek().patch(KEY_INFO, &[0]).exchange().assert_refused("missing", "VCEK");
}

#[test]
fn debug_needs_the_opt_in_and_migration_has_none() {
    let allowing_debug = |x: &mut Exchange| x.expected.allow_debug = true;
    let debug = patched(POLICY_BITS_16_TO_23, &[0b1011]);
    assert_eq!(debug.refusal(), "debug");
    assert!(debug.with(allowing_debug).verify().unwrap().debug());

    let migration = patched(POLICY_BITS_16_TO_23, &[0b0111]).with(allowing_debug);
    assert_eq!(migration.refusal(), "migration_agent");
    assert_eq!(migration.inspect().unwrap_err().rule(), "migration_agent");
}

#[test]
fn a_live_report_comes_from_the_pinned_vmpl() {
    let level_one = patched(VMPL, &[1]);
    assert_eq!(level_one.refusal(), "vmpl");
    level_one.inspect().unwrap();
    level_one.with(|x| x.expected.snp.vmpl = Some(1)).verify().unwrap();
    assert_eq!(milan().exchange().with(|x| x.expected.snp.vmpl = Some(1)).refusal(), "vmpl");
}

#[test]
fn a_live_report_needs_the_memory_alias_check() {
    let unchecked = patched(PLATFORM_INFO, &[!(1 << 5)]);
    assert_eq!(unchecked.refusal(), "memory_aliases");
    unchecked.inspect().unwrap();
    unchecked.with(|x| x.expected.snp.allow_unchecked_memory = true).verify().unwrap();
}

#[test]
fn a_report_that_the_host_requested_is_refused() {
    let exchange = patched(VMPL, &[0xff; 4]);
    assert_eq!(exchange.inspect().unwrap_err().rule(), "vmpl");
    assert_eq!(exchange.with(|x| x.expected.snp.vmpl = Some(u32::MAX)).refusal(), "vmpl");
}

#[test]
fn a_live_report_needs_a_floor_for_its_generation() {
    let no_floor = milan().exchange().with(|x| x.expected.snp.min_tcb.clear());
    assert_eq!(no_floor.refusal(), "tcb");
    no_floor.inspect().unwrap();

    let elsewhere =
        no_floor.with(|x| x.expected.snp.min_tcb = [(Generation::Genoa, Tcb::default())].into());
    assert_eq!(elsewhere.inspect().unwrap_err().rule(), "tcb");
}

#[test]
fn new_microcode_does_not_excuse_old_firmware() {
    for (stage, offset) in OTHER_TCBS {
        let words = format!("expected snp 20 or later in the {stage} TCB, found 19");
        patched(offset + 6, &[19, 255]).assert_refused("tcb", &words);
    }
}

#[test]
fn a_report_must_agree_with_its_certificate() {
    for (generation, components) in
        [(Generation::Milan, &[0, 1, 6, 7][..]), (Generation::Turin, &[0, 1, 2, 3, 7])]
    {
        let patched = |offset, bytes| Chip::new(generation).patch(offset, bytes).exchange();
        for component in components {
            patched(REPORTED_TCB + component, &[255]).assert_refused("endorsement", "firmware");
        }
        patched(CHIP_ID, &[0; 64]).assert_refused("endorsement", "chip");
        patched(CHIP_ID + 63, &[1]).assert_refused("endorsement", "chip");
        patched(CPUID, &[0x19, 0x11]).assert_refused("endorsement", "generation");
    }

    let mut chip = milan();
    chip.leaf.extensions.remove(1);
    chip.exchange().assert_refused("malformed", "no level");
}

#[test]
fn a_forged_or_revoked_chain_is_refused() {
    let mut chip = milan();
    let list = Hex(chip.root.revoking(chip.intermediate.serial).der());
    assert_eq!(
        chip.exchange().with(|x| x.expected.revocation_lists.push(list)).refusal(),
        "revoked"
    );

    chip.intermediate.issuer_key = chip.intermediate.key;
    chip.exchange().assert_refused("chain", "is not signed by its issuer");
}

fn milan() -> Chip {
    Chip::new(Generation::Milan)
}

fn patched(offset: usize, bytes: &[u8]) -> Exchange {
    milan().patch(offset, bytes).exchange()
}

/// AMD's secure processor, with a report that lacks only its data and signature.
#[derive(Clone)]
struct Chip {
    generation: Generation,
    tcb: Tcb,
    root: Draft,
    intermediate: Draft,
    leaf: Draft,
    report: Vec<u8>,
}

impl Chip {
    fn new(generation: Generation) -> Self {
        let (cpuid, id_len, fmc, tcb_bytes) = match generation {
            Generation::Milan => ([0x19, 0x01], 64, 0, [4, 2, 0, 0, 0, 0, 20, 200]),
            Generation::Genoa => ([0x19, 0xa0], 64, 0, [4, 2, 0, 0, 0, 0, 20, 200]),
            Generation::Turin => ([0x1a, 0x02], 8, 1, [1, 4, 2, 20, 0, 0, 0, 200]),
        };
        let tcb = Tcb { fmc, bootloader: 4, tee: 2, snp: 20, microcode: 200 };
        let id = vec![0x1d; id_len];

        let mut extensions = vec![amd_extension("4", &id)];
        let levels = [("3.1", 4), ("3.2", 2), ("3.3", 20), ("3.8", 200), ("3.9", fmc)];
        extensions.extend(levels.map(|(arc, level)| amd_extension(arc, &pki::integer(level))));
        let root = Draft::root(&RSA_KEYS[0]);
        let intermediate = root.intermediate(&RSA_KEYS[1]);
        let leaf = intermediate.issue("leaf", &EC_KEYS[0], extensions);

        let chip = Self { generation, tcb, root, intermediate, leaf, report: vec![0; 0x4a0] }
            .patch(VERSION, &[3])
            .patch(POLICY_BITS_16_TO_23, &[0b0011])
            .patch(ALGORITHM, &[1])
            .patch(PLATFORM_INFO, &[1 << 5])
            .patch(LAUNCH_MEASUREMENT, &MEASUREMENT)
            .patch(REPORTED_TCB, &tcb_bytes)
            .patch(CPUID, &cpuid)
            .patch(CHIP_ID, &id);
        OTHER_TCBS.iter().fold(chip, |chip, &(_, offset)| chip.patch(offset, &tcb_bytes))
    }

    fn with_vlek(mut self) -> Self {
        self.leaf.extensions[0] = amd_extension("5", b"\x16\x05cloud");
        self.patch(KEY_INFO, &[1 << 2]).patch(CHIP_ID, &[0; 64])
    }

    fn patch(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.report[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }
}

impl Machine for Chip {
    const PLATFORM: Platform = Platform::Snp;

    fn present(&self, binding: [u8; 32]) -> Exchange {
        let chip = self.clone().patch(REPORT_DATA, &binding);
        let mut signature = self.leaf.key.sign_evidence(&chip.report[..SIGNATURE]);
        signature.reverse();
        let (s, r) = signature.split_at(48);
        let report = chip.patch(SIGNATURE, r).patch(SIGNATURE + 72, s).report;

        Exchange::new(report, &MEASUREMENT).with(|x| {
            x.files = vec![self.leaf.der(), self.intermediate.der(), self.root.der()];
            x.expected.snp.min_tcb.insert(self.generation, self.tcb);
            *match self.generation {
                Generation::Milan => &mut x.roots.milan,
                Generation::Genoa => &mut x.roots.genoa,
                Generation::Turin => &mut x.roots.turin,
            } = pki::fingerprint(&x.files[2]);
        })
    }
}

fn amd_extension(arc: &str, value: &[u8]) -> Vec<u8> {
    pki::extension(&format!("1.3.6.1.4.1.3704.1.{arc}"), value)
}
