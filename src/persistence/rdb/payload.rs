//! What DUMP and FUNCTION DUMP give, and their RESTOREs take.
//!
//! ```text
//! kind │ value            │ version:16 │ CRC-64 of all before it
//! library record …        │ version:16 │ CRC-64 of all before it
//! ```

use std::io;

use super::decode::Decoder;
use super::reader::Reader;
use super::writer::Writer;
use super::{CHECKSUM, Format, Limits, Version, encode, opcode};
use crate::config::Config;
use crate::keyspace::Entry;
use crate::protocol::{Error, Result};
use crate::value::Value;

const BAD_FOOTER: Error = Error::fixed("ERR DUMP payload version or checksum are wrong");
const BAD_DATA: Error = Error::fixed("ERR Bad data format");

pub fn dump(entry: &Entry, config: &Config) -> Vec<u8> {
    let mut format = Format::of(config);
    format.version = format.version.fit(entry.next_field_expiry_ms().is_some());
    seal(format, |out| encode::value(out, None, entry.view()))
}

pub fn restore(payload: &[u8], config: &Config) -> Result<Value> {
    let (mut body, version) = unseal(payload)?;
    let mut decoder =
        Decoder { input: Reader::new(&mut body), version, limits: Limits::of(config) };
    let value = decoder.input.byte().and_then(|kind| decoder.value(kind));
    value.ok().filter(|value| !value.is_exhausted()).ok_or(BAD_DATA)
}

pub fn dump_libraries(sources: &[impl AsRef<[u8]>], config: &Config) -> Vec<u8> {
    seal(Format::of(config), |out| {
        sources.iter().try_for_each(|source| {
            out.byte(opcode::LIBRARY)?;
            out.string(source.as_ref())
        })
    })
}

/// The source of each library in the payload.
pub fn restore_libraries(payload: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (mut body, _) = unseal(payload)?;
    let (len, mut sources) = (body.len() as u64, Vec::new());
    let mut input = Reader::new(&mut body);
    while input.offset() < len {
        sources.push(match input.byte() {
            Ok(opcode::LIBRARY) => input.string().map_err(|_| BAD_DATA)?,
            Ok(opcode::PRERELEASE_FUNCTION) => {
                return Err(Error::fixed("ERR Pre-GA function format not supported"));
            }
            _ => return Err(Error::fixed("ERR given type is not a function")),
        });
    }
    Ok(sources)
}

fn seal(format: Format, body: impl FnOnce(&mut Writer) -> io::Result<()>) -> Vec<u8> {
    let mut payload = Vec::new();
    let mut out = Writer::new(&mut payload, Format { has_checksum: true, ..format });
    body(&mut out)
        .and_then(|()| out.bytes(&format.version.0.to_le_bytes()))
        .and_then(|()| out.finish())
        .expect("a vector takes any write");
    payload
}

fn unseal(payload: &[u8]) -> Result<(&[u8], Version)> {
    let (summed, checksum) = payload.split_last_chunk().ok_or(BAD_FOOTER)?;
    let (body, version) = summed.split_last_chunk().ok_or(BAD_FOOTER)?;
    let version = Version::known(u16::from_le_bytes(*version)).ok_or(BAD_FOOTER)?;
    let is_intact = CHECKSUM.checksum(summed) == u64::from_le_bytes(*checksum);
    is_intact.then_some((body, version)).ok_or(BAD_FOOTER)
}
