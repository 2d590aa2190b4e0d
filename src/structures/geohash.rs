//! Positions on the Earth as sorted-set scores, and the scores that an area can hold.
//!
//! Longitude and latitude are each cut into 2^26 steps, and the two step numbers are interleaved:
//!
//! ```text
//! │ lon 25 │ lat 25 │ lon 24 │ lat 24 │ … │ lon 0 │ lat 0 │    52 bits, exact in a double
//! ```
//!
//! Positions that share a prefix form a rectangular cell, so a cell is one range of scores.
//! Scores are stored in files and shown to clients, so they are Redis's to the bit. That includes
//! a 27th bit for a position on the very last meridian or parallel.

use std::f64::consts::FRAC_PI_2;
use std::ops::{Range, RangeInclusive};

const AXIS_BITS: u32 = 26;
const STEPS: f64 = (1 << AXIS_BITS) as f64;
const EARTH_RADIUS_M: f64 = 6_372_797.560_856;

const LONGITUDE: Axis = Axis { limit_deg: 180.0 };
/// The reach of the Web Mercator projection.
const LATITUDE: Axis = Axis { limit_deg: 85.051_128_78 };
/// Textual geohashes reach the poles.
const FULL_LATITUDE: Axis = Axis { limit_deg: 90.0 };

/// Widens a search by about a decimetre, so that rounding cannot lose a position on its edge.
const MARGIN_DEG: f64 = 1e-6;
/// Each side of a search's bounds spans at most 2^this cells, and the ends of two more.
const CELLS_PER_SIDE_LOG2: u32 = 2;

/// Coordinates from `-limit_deg` to `limit_deg`.
#[derive(Clone, Copy)]
struct Axis {
    limit_deg: f64,
}

impl Axis {
    fn step_of(self, degrees: f64) -> u32 {
        ((self.clamp(degrees) + self.limit_deg) / (2.0 * self.limit_deg) * STEPS) as u32
    }

    fn middle_of(self, step: u32) -> f64 {
        let edge = |step: f64| step / STEPS * (2.0 * self.limit_deg) - self.limit_deg;
        self.clamp((edge(step.into()) + edge(f64::from(step) + 1.0)) / 2.0)
    }

    fn clamp(self, degrees: f64) -> f64 {
        degrees.clamp(-self.limit_deg, self.limit_deg)
    }
}

/// In degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub longitude: f64,
    pub latitude: f64,
}

impl Position {
    /// Returns `None` outside the area that can be indexed.
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (longitude.abs() <= LONGITUDE.limit_deg && latitude.abs() <= LATITUDE.limit_deg)
            .then_some(Self { longitude, latitude })
    }

    /// The middle of the smallest cell with this hash.
    pub fn from_hash(hash: u64) -> Self {
        Self {
            longitude: LONGITUDE.middle_of(even_bits(hash >> 1)),
            latitude: LATITUDE.middle_of(even_bits(hash)),
        }
    }

    pub fn hash(self) -> u64 {
        interleave(LONGITUDE.step_of(self.longitude), LATITUDE.step_of(self.latitude))
    }

    /// The standard base-32 geohash. As in Redis, its eleventh character is always zero.
    pub fn text(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let hash =
            interleave(LONGITUDE.step_of(self.longitude), FULL_LATITUDE.step_of(self.latitude));
        std::array::from_fn(|index| {
            let shift = (2 * AXIS_BITS).checked_sub(5 * (index as u32 + 1));
            ALPHABET[shift.map_or(0, |shift| (hash >> shift) as usize % 32)]
        })
    }

    /// The great-circle distance, by the haversine formula.
    pub fn distance_m(self, other: Self) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_M * (to - from).abs();
        }
        let up = ((to - from) / 2.0).sin();
        let haversine = up * up + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_M * haversine.sqrt().min(1.0).asin()
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle {
        radius_m: f64,
    },
    /// Its width is measured at each position's own latitude.
    Box {
        width_m: f64,
        height_m: f64,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub centre: Position,
    pub shape: Shape,
}

impl Area {
    /// How far `position` is from the centre, if it is inside the area.
    pub fn distance_m(self, position: Position) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius_m } => {
                Some(self.centre.distance_m(position)).filter(|&distance_m| distance_m <= radius_m)
            }
            Shape::Box { width_m, height_m } => {
                let corner = Position { latitude: position.latitude, ..self.centre };
                let is_inside = self.centre.distance_m(corner) <= height_m / 2.0
                    && position.distance_m(corner) <= width_m / 2.0;
                is_inside.then(|| self.centre.distance_m(position))
            }
        }
    }

    /// A few disjoint ranges of hashes, in order, that hold every position inside the area.
    pub fn hash_ranges(self) -> Vec<Range<u64>> {
        let (across, up) = self.reach_rad();
        let (across, up) = (across.to_degrees() + MARGIN_DEG, up.to_degrees() + MARGIN_DEG);
        let Position { longitude, latitude } = self.centre;
        let rows = LATITUDE.step_of(latitude - up)..=LATITUDE.step_of(latitude + up);
        // An area that crosses the 180th meridian shows on the map again, one turn away.
        let mut cells: Vec<_> = [longitude - 360.0, longitude, longitude + 360.0]
            .into_iter()
            .filter(|middle| middle.abs() - across <= LONGITUDE.limit_deg)
            .map(|middle| LONGITUDE.step_of(middle - across)..=LONGITUDE.step_of(middle + across))
            .flat_map(|columns| cover(columns, rows.clone()))
            .collect();
        cells.sort_unstable_by_key(|cell| cell.start);
        cells.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        cells
    }

    /// How far the area reaches from its centre, in longitude and in latitude.
    fn reach_rad(self) -> (f64, f64) {
        let latitude = self.centre.latitude.abs().to_radians();
        // The longitude that an arc spans at a latitude, or `None` if it goes round the pole.
        let span = |arc: f64, latitude: f64| {
            (arc + latitude < FRAC_PI_2).then(|| (arc.sin() / latitude.cos()).min(1.0).asin())
        };
        let (across, up) = match self.shape {
            Shape::Circle { radius_m } => {
                let radius = radius_m / EARTH_RADIUS_M;
                (span(radius, latitude), radius)
            }
            Shape::Box { width_m, height_m } => {
                let up = height_m / 2.0 / EARTH_RADIUS_M;
                let poleward = (latitude + up).min(LATITUDE.limit_deg.to_radians());
                (span(width_m / 4.0 / EARTH_RADIUS_M, poleward).map(|half| 2.0 * half), up)
            }
        };
        (across.unwrap_or(2.0 * FRAC_PI_2), up)
    }
}

/// The hashes of a few equal cells that cover a rectangle of steps.
fn cover(
    columns: RangeInclusive<u32>,
    rows: RangeInclusive<u32>,
) -> impl Iterator<Item = Range<u64>> {
    let side = (columns.end() - columns.start()).max(rows.end() - rows.start());
    let shift = side.next_power_of_two().ilog2().saturating_sub(CELLS_PER_SIDE_LOG2);
    let coarse = move |steps: &RangeInclusive<u32>| steps.start() >> shift..=steps.end() >> shift;
    coarse(&columns)
        .flat_map(move |column| coarse(&rows).map(move |row| interleave(column, row)))
        .map(move |cell| cell << (2 * shift)..(cell + 1) << (2 * shift))
}

/// Each mask keeps alternate runs of 1, 2, 4, 8, 16 and 32 bits.
const RUNS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0F0F_0F0F_0F0F_0F0F,
    0x00FF_00FF_00FF_00FF,
    0x0000_FFFF_0000_FFFF,
    0x0000_0000_FFFF_FFFF,
];

fn interleave(odd: u32, even: u32) -> u64 {
    let spread = |bits: u32| {
        (0..5)
            .rev()
            .fold(u64::from(bits), |bits, level| (bits | bits << (1 << level)) & RUNS[level])
    };
    spread(odd) << 1 | spread(even)
}

fn even_bits(bits: u64) -> u32 {
    (0..5).fold(bits & RUNS[0], |bits, level| (bits | bits >> (1 << level)) & RUNS[level + 1])
        as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_are_those_of_redis() {
        for (longitude, latitude, hash, text) in [
            (13.361389, 38.115556, 3_479_099_956_230_698, b"sqc8b49rny0"),
            (0.0, 0.0, 3_377_699_720_527_872, b"s0000000000"),
            (-180.0, -85.05112878, 0, b"00bh0hbj200"),
            (180.0, 85.05112878, 13_510_798_882_111_488, b"bp05b5048p0"),
        ] {
            let position = Position::new(longitude, latitude).unwrap();
            assert_eq!(position.hash(), hash);
            assert_eq!(&Position::from_hash(hash).text(), text);
            assert!(Position::from_hash(hash).distance_m(position) < 0.5);
        }
    }

    #[test]
    fn ranges_hold_every_position_inside_an_area() {
        let mut rng = fastrand::Rng::with_seed(6);
        let mut within = |reach: f64| (rng.f64() * 2.0 - 1.0) * reach;
        let mut inside = 0;
        for round in 0..3000 {
            // Overshooting and clamping puts many centres on the map's edges.
            let centre = Position {
                longitude: LONGITUDE.clamp(within(200.0)),
                latitude: LATITUDE.clamp(within(95.0)),
            };
            let size_m = 10_f64.powf(4.0 + within(4.0));
            let shape = match round % 2 {
                0 => Shape::Circle { radius_m: size_m },
                _ => Shape::Box { width_m: size_m, height_m: size_m * (1.0 + within(1.0)) },
            };
            let (area, size_deg) = (Area { centre, shape }, (size_m / EARTH_RADIUS_M).to_degrees());
            let ranges = area.hash_ranges();
            assert!(ranges.len() <= 75 && ranges.is_sorted_by(|a, b| a.end < b.start));
            for _ in 0..40 {
                let east = within(size_deg / centre.latitude.to_radians().cos() * 2.0);
                let longitude = (centre.longitude + east + 180.0).rem_euclid(360.0) - 180.0;
                let latitude = LATITUDE.clamp(centre.latitude + within(size_deg));
                let hash = Position { longitude, latitude }.hash();
                if area.distance_m(Position::from_hash(hash)).is_some() {
                    assert!(ranges.iter().any(|range| range.contains(&hash)), "{area:?} {hash}");
                    inside += 1;
                }
            }
        }
        assert!(inside > 20_000);
    }
}
