//! Just enough of the kernel's and ELF's headers to tell whether the parts fit together.

const ELF_64_LITTLE_ENDIAN: &[u8] = b"\x7fELF\x02\x01";
const RELOCATABLE: u16 = 1;
const INTERPRETER: u32 = 3;

/// The values are ELF's machine numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Architecture {
    X86_64 = 62,
    Arm64 = 183,
}

pub(super) fn kernel(image: &[u8]) -> Result<Architecture, &'static str> {
    if at(image, 0x202) == Some(*b"HdrS") {
        Ok(Architecture::X86_64)
    } else if at(image, 0x38) == Some(*b"ARM\x64") {
        Ok(Architecture::Arm64)
    } else {
        Err("it is neither a bzImage for x86-64 nor an uncompressed Image for Arm")
    }
}

pub(super) fn static_program(file: &[u8], kernel: Architecture) -> Result<(), &'static str> {
    if elf_type(file, kernel)?.is_none_or(|kind| kind == RELOCATABLE) {
        return Err("it is no 64-bit Linux program; `deploy/build` makes kcs-enclave");
    }
    match segment_types(file) {
        None => Err("it is cut short; copy it again"),
        Some(types) if types.contains(&INTERPRETER) => {
            Err("it needs shared libraries, and an image has none; `deploy/build` makes it static")
        }
        Some(_) => Ok(()),
    }
}

pub(super) fn module(file: &[u8], kernel: Architecture) -> Result<(), &'static str> {
    match elf_type(file, kernel)? {
        Some(RELOCATABLE) => Ok(()),
        _ => Err("it is no kernel module; unpack a .ko.xz, .ko.gz or .ko.zst first"),
    }
}

/// Nothing for a file that is not ELF.
fn elf_type(file: &[u8], kernel: Architecture) -> Result<Option<u16>, &'static str> {
    if !file.starts_with(ELF_64_LITTLE_ENDIAN) {
        return Ok(None);
    }
    match at(file, 18).map(u16::from_le_bytes) {
        Some(machine) if machine != kernel as u16 => {
            Err("it is for another processor than the kernel")
        }
        _ => Ok(at(file, 16).map(u16::from_le_bytes)),
    }
}

/// Nothing unless every segment lies within the file.
fn segment_types(file: &[u8]) -> Option<Vec<u32>> {
    let size = |bytes, offset| usize::try_from(u64::from_le_bytes(at(bytes, offset)?)).ok();
    let table = file.get(size(file, 32)?..)?;
    let (stride, count) = (u16::from_le_bytes(at(file, 54)?), u16::from_le_bytes(at(file, 56)?));
    let segment_type = |index| {
        let header = table.get(usize::from(index) * usize::from(stride)..)?;
        file.get(size(header, 8)?..)?.get(..size(header, 32)?)?;
        at(header, 0).map(u32::from_le_bytes)
    };
    (0..count).map(segment_type).collect()
}

fn at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
