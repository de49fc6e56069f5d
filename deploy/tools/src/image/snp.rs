//! A guest that QEMU boots directly under SEV-SNP, with `kernel-hashes=on`.

use std::error::Error;
use std::num::NonZeroU8;
use std::{fs, panic};

use kcs_attestation::{Hex, Platform};
use sev::error::MeasurementError;
use sev::measurement::snp::{SnpMeasurementArgs, snp_calc_launch_digest};
use sev::measurement::vcpu_types::CpuType;
use sev::measurement::vmsa::{GuestFeatures, VMMType};

use super::executable::Architecture;
use super::{Part, Parts, Unfit};

/// The host is at the other end of the console, so the kernel prints no registers there and takes
/// no SysRq from it. Nor does a seed from the host count as entropy.
const COMMAND_LINE: &str = "console=ttyS0 loglevel=0 sysctl.kernel.sysrq=0 panic=-1 \
                            random.trust_cpu=on random.trust_bootloader=off";
const PAGE_BYTES: usize = 4096;

/// What QEMU needs beside the firmware and the kernel.
pub struct SnpImage {
    /// For `-initrd`.
    pub initrd: Vec<u8>,
    /// For `-append`.
    pub command_line: String,
    /// The launch measurement that the guest's reports will carry.
    pub measurement: Hex,
}

impl SnpImage {
    /// Builds it, and measures it as a launch of `guest`.
    pub fn build(parts: &Parts, guest: &Guest) -> Result<Self, Unfit> {
        if parts.check(Platform::Snp)? != Architecture::X86_64 {
            return Err(Unfit::new(Part::Kernel, "SEV-SNP needs a kernel for x86-64"));
        }
        let cpu = CpuType::try_from(guest.cpu.as_str()).map_err(|_| {
            Unfit::new(Part::Cpu, "name a QEMU model such as EPYC-v4, EPYC-Milan or EPYC-Genoa")
        })?;
        let command_line = parts.command_line(COMMAND_LINE)?.to_owned();
        let initrd = parts.ramdisks().concat();
        let measurement = guest.measure(cpu, &parts.kernel, &initrd, &command_line);
        let measurement = measurement.map_err(|cause| Unfit::new(Part::Firmware, cause))?;
        Ok(Self { initrd, command_line, measurement })
    }
}

/// The virtual machine, which the measurement covers too.
pub struct Guest {
    /// For `-bios`: an OVMF that checks the kernel, initrd and command line against their hashes.
    pub firmware: Vec<u8>,
    /// For `-cpu`.
    pub cpu: String,
    /// For `-smp`.
    pub cpus: NonZeroU8,
}

impl Guest {
    fn measure(
        &self,
        cpu: CpuType,
        kernel: &[u8],
        initrd: &[u8],
        command_line: &str,
    ) -> Result<Hex, Box<dyn Error>> {
        const NOT_FIRMWARE: &str = "it is no OVMF for SEV-SNP; build OvmfPkg/AmdSev of EDK II";

        if self.firmware.is_empty() || !self.firmware.len().is_multiple_of(PAGE_BYTES) {
            return Err(NOT_FIRMWARE.into());
        }
        // `sev` reads only files.
        let folder = tempfile::tempdir()?;
        let file = |name, contents| {
            let path = folder.path().join(name);
            fs::write(&path, contents).map(|()| path)
        };
        let launch = SnpMeasurementArgs {
            vcpus: self.cpus.get().into(),
            vcpu_type: cpu,
            ovmf_file: file("firmware", self.firmware.as_slice())?,
            guest_features: GuestFeatures::default(),
            kernel_file: Some(file("kernel", kernel)?),
            initrd_file: Some(file("initrd", initrd)?),
            append: Some(command_line),
            ovmf_hash_str: None,
            vmm_type: Some(VMMType::QEMU),
        };
        // It also follows the offsets in the firmware's tables without checking them.
        match panic::catch_unwind(|| snp_calc_launch_digest(launch)) {
            Ok(Ok(digest)) => Ok(Hex(digest.try_into()?)),
            Ok(Err(MeasurementError::MissingSection(_))) => Err("it does not measure the kernel, \
                so any guest would match; build OvmfPkg/AmdSev of EDK II"
                .into()),
            Ok(Err(_)) | Err(_) => Err(NOT_FIRMWARE.into()),
        }
    }
}
