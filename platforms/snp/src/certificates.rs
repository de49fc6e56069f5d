//! Reads the table of certificates that the host attaches to a report.
//!
//! Each entry is a GUID, then a little-endian offset and length. An entry of zeros is the last.

use crate::error::Error;

const VCEK: u128 = 0x63da758d_e664_4564_adc5_f4b93be8accd;
const VLEK: u128 = 0xa8074bc2_a25a_483e_aae6_39c045a0b8a1;
/// It holds the ASVK when the leaf is a VLEK.
const ASK: u128 = 0x4ab7b379_bbac_4fe4_a02f_05aef327c782;
const ARK: u128 = 0xc0b406a4_a803_4952_9743_3fb6014cd0ae;

const ENTRY_BYTES: usize = 24;
const MAX_CERTIFICATES: usize = 8;
const MAX_CERTIFICATE_BYTES: usize = 16 * 1024;

/// The leaf and its chain, or nothing if the table has no leaf.
pub(crate) fn from_table(table: &[u8]) -> Result<Option<Vec<Vec<u8>>>, Error> {
    let (mut certificates, mut has_leaf) = (Vec::new(), false);
    for entry in table.as_chunks::<ENTRY_BYTES>().0 {
        let [guid @ .., a, b, c, d, e, f, g, h] = *entry;
        match u128::from_be_bytes(guid) {
            0 => break,
            VCEK | VLEK => has_leaf = true,
            ASK | ARK => {}
            _ => continue,
        }
        let [offset, length] = [[a, b, c, d], [e, f, g, h]].map(u32::from_le_bytes);
        let certificate = table.get(offset as usize..).and_then(|it| it.get(..length as usize));
        let certificate = certificate.ok_or(Error::CertificateTable)?;
        if certificate.len() > MAX_CERTIFICATE_BYTES || certificates.len() == MAX_CERTIFICATES {
            return Err(Error::CertificateTable);
        }
        certificates.push(certificate.to_vec());
    }
    Ok(has_leaf.then_some(certificates))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The entries, then `abcdef` at offset 1000.
    fn table(entries: &[(u128, u32, u32)]) -> Vec<u8> {
        let entry = |&(guid, offset, length): &(u128, u32, u32)| {
            [&guid.to_be_bytes()[..], &offset.to_le_bytes(), &length.to_le_bytes()].concat()
        };
        let mut table: Vec<_> = entries.iter().flat_map(entry).collect();
        table.resize(1000, 0);
        table.extend(b"abcdef");
        table
    }

    #[test]
    fn known_entries_are_taken_and_others_skipped() {
        for leaf in [VCEK, VLEK] {
            let table = table(&[(7, u32::MAX, 9), (leaf, 1000, 2), (ASK, 1002, 4)]);
            assert_eq!(from_table(&table).unwrap().unwrap(), [&b"ab"[..], b"cdef"]);
        }
    }

    #[test]
    fn a_table_without_a_leaf_gives_nothing() {
        for table in [Vec::new(), vec![0; 4096], table(&[(ARK, 1000, 6)])] {
            assert_eq!(from_table(&table).unwrap(), None);
        }
    }

    #[test]
    fn the_host_cannot_point_outside_the_table_or_fill_memory() {
        let mut large = table(&[(VCEK, 0, 20_000)]);
        large.resize(20_000, 0);
        let outside = [(1000, 7), (1007, 0), (u32::MAX, u32::MAX)];
        let outside = outside.map(|(offset, length)| table(&[(VCEK, offset, length)]));
        for table in outside.into_iter().chain([large, table(&[(VCEK, 1000, 6); 9])]) {
            assert!(matches!(from_table(&table), Err(Error::CertificateTable)));
        }
    }
}
