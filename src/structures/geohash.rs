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

    fn edge_of(self, step: f64) -> f64 {
        step / STEPS * (2.0 * self.limit_deg) - self.limit_deg
    }

    fn middle_of(self, step: u32) -> f64 {
        self.clamp((self.edge_of(step.into()) + self.edge_of(f64::from(step) + 1.0)) / 2.0)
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

    /// The point of the surface that lies over the positions' centre of mass.
    pub fn centroid(positions: &[Self]) -> Self {
        let sum = |part: fn(f64, f64) -> f64| -> f64 {
            positions
                .iter()
                .map(|at| part(at.longitude.to_radians(), at.latitude.to_radians()))
                .sum()
        };
        let x = sum(|longitude, latitude| latitude.cos() * longitude.cos());
        let y = sum(|longitude, latitude| latitude.cos() * longitude.sin());
        let z = sum(|_, latitude| latitude.sin());
        // A division rounds as Valkey's does, which `to_degrees` does not.
        let degrees = |radians: f64| radians / 1_f64.to_radians();
        Self { longitude: degrees(y.atan2(x)), latitude: degrees(z.atan2((x * x + y * y).sqrt())) }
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

#[derive(Debug)]
pub enum Shape {
    Circle {
        radius_m: f64,
    },
    /// Its width is measured at each position's own latitude.
    Box {
        width_m: f64,
        height_m: f64,
    },
    /// Its edges are straight on a map of longitude and latitude, and so never cross the 180th meridian.
    Polygon(Vec<Position>),
}

#[derive(Clone, Copy, Debug)]
pub struct Area<'a> {
    pub centre: Position,
    pub shape: &'a Shape,
}

impl Area<'_> {
    /// How far `position` is from the centre, if it is inside the area.
    pub fn distance_m(self, position: Position) -> Option<f64> {
        match *self.shape {
            Shape::Circle { radius_m } => {
                Some(self.centre.distance_m(position)).filter(|&distance_m| distance_m <= radius_m)
            }
            Shape::Box { width_m, height_m } => {
                let corner = Position { latitude: position.latitude, ..self.centre };
                let is_inside = self.centre.distance_m(corner) <= height_m / 2.0
                    && position.distance_m(corner) <= width_m / 2.0;
                is_inside.then(|| self.centre.distance_m(position))
            }
            Shape::Polygon(ref vertices) => {
                encloses(vertices, position).then(|| self.centre.distance_m(position))
            }
        }
    }

    /// A few disjoint ranges of hashes, in order, that hold every position inside the area.
    pub fn hash_ranges(self) -> Vec<Range<u64>> {
        let (Position { longitude, latitude }, across, up) = self.bounds_rad();
        let (across, up) = (across.to_degrees() + MARGIN_DEG, up.to_degrees() + MARGIN_DEG);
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

    /// [`Area::hash_ranges`], starting in the cell of the centre and going on through its eight
    /// neighbours. A search that stops early then finds what Redis finds.
    pub fn hash_ranges_outwards(self) -> Vec<Range<u64>> {
        const EAST_AND_NORTH: [(i32, i32); 9] =
            [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];
        let (grid, mut ordered, mut rest) = (self.grid(), Vec::new(), self.hash_ranges());
        for (east, north) in EAST_AND_NORTH {
            let column = grid.neighbour(LONGITUDE, self.centre.longitude, east);
            let start = interleave(column, grid.neighbour(LATITUDE, self.centre.latitude, north));
            let end = start + (1 << (2 * grid.shift));
            ordered.extend(rest.iter().map(|range| range.start.max(start)..range.end.min(end)));
            let outside = |range: Range<u64>| {
                [range.start..range.end.min(start), range.start.max(end)..range.end]
            };
            rest = rest.into_iter().flat_map(outside).filter(|range| !range.is_empty()).collect();
        }
        ordered.into_iter().filter(|range| !range.is_empty()).chain(rest).collect()
    }

    /// The grid on which Redis looks for the area. Its cells are two to four radii wide at the
    /// equator, wider near the poles, and twice that if nine of them would not hold the area.
    fn grid(self) -> Grid {
        const HALF_EQUATOR_M: f64 = 20_037_726.37;
        let Position { longitude, latitude } = self.centre;
        let around = |across_m: f64, up_m: f64| {
            let up = (up_m / EARTH_RADIUS_M).to_degrees();
            let across = across_m / EARTH_RADIUS_M / (latitude.abs() + up).to_radians().cos();
            (self.centre, across.to_degrees(), up)
        };
        let (radius_m, (middle, across, up)) = match *self.shape {
            Shape::Circle { radius_m } => (radius_m, around(radius_m, radius_m)),
            Shape::Box { width_m, height_m } => {
                (width_m.hypot(height_m) / 2.0, around(width_m / 2.0, height_m / 2.0))
            }
            Shape::Polygon(_) => {
                let (middle, across, up) = self.bounds_rad();
                let (across, up) = (across.to_degrees(), up.to_degrees());
                let corners = [(-across, -up), (-across, up), (across, -up), (across, up)];
                let distances = corners.map(|(east, north)| {
                    let (longitude, latitude) = (middle.longitude + east, middle.latitude + north);
                    self.centre.distance_m(Position { longitude, latitude })
                });
                (distances.into_iter().fold(0.0, f64::max), (middle, across, up))
            }
        };
        let polar = [66.0, 80.0].iter().filter(|&&limit| latitude.abs() > limit).count() as f64;
        let bits = ((HALF_EQUATOR_M / radius_m).log2().ceil() - 1.0 - polar) as u32;
        let grid = Grid { shift: AXIS_BITS - bits.clamp(1, AXIS_BITS) };
        let holds = grid.holds(LONGITUDE, longitude, middle.longitude, across)
            && grid.holds(LATITUDE, latitude, middle.latitude, up);
        Grid { shift: (grid.shift + u32::from(!holds)).min(AXIS_BITS - 1) }
    }

    /// The middle of the area's bounds, and how far they reach from there in longitude and in latitude.
    fn bounds_rad(self) -> (Position, f64, f64) {
        let latitude = self.centre.latitude.abs().to_radians();
        // The longitude that an arc spans at a latitude, or `None` if it goes round the pole.
        let span = |arc: f64, latitude: f64| {
            (arc + latitude < FRAC_PI_2).then(|| (arc.sin() / latitude.cos()).min(1.0).asin())
        };
        let (across, up) = match *self.shape {
            Shape::Circle { radius_m } => {
                let radius = radius_m / EARTH_RADIUS_M;
                (span(radius, latitude), radius)
            }
            Shape::Box { width_m, height_m } => {
                let up = height_m / 2.0 / EARTH_RADIUS_M;
                let poleward = (latitude + up).min(LATITUDE.limit_deg.to_radians());
                (span(width_m / 4.0 / EARTH_RADIUS_M, poleward).map(|half| 2.0 * half), up)
            }
            Shape::Polygon(ref vertices) => {
                let (longitude, across) = middle_and_reach(vertices.iter().map(|at| at.longitude));
                let (latitude, up) = middle_and_reach(vertices.iter().map(|at| at.latitude));
                return (Position { longitude, latitude }, across.to_radians(), up.to_radians());
            }
        };
        (self.centre, across.unwrap_or(2.0 * FRAC_PI_2), up)
    }
}

/// Square cells whose sides are 2^`shift` steps. It wraps round on both axes.
#[derive(Clone, Copy)]
struct Grid {
    shift: u32,
}

impl Grid {
    /// The first step of the cell that is `cells` away from the one that holds `degrees`.
    fn neighbour(self, axis: Axis, degrees: f64, cells: i32) -> u32 {
        let cell = (axis.step_of(degrees) >> self.shift).wrapping_add_signed(cells);
        (cell << self.shift) % (1 << AXIS_BITS)
    }

    /// Whether the three cells around `degrees` hold all that is within `reach` of `middle`.
    fn holds(self, axis: Axis, degrees: f64, middle: f64, reach: f64) -> bool {
        let [before, after] = [-1, 1].map(|cells| self.neighbour(axis, degrees, cells));
        axis.edge_of(before.into()) <= middle - reach
            && middle + reach <= axis.edge_of((after + (1 << self.shift)).into())
    }
}

fn middle_and_reach(values: impl Iterator<Item = f64> + Clone) -> (f64, f64) {
    let (least, most) = (values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max));
    (least.midpoint(most), (most - least) / 2.0)
}

/// Whether a line due east from `point` crosses the polygon's edges an odd number of times.
fn encloses(vertices: &[Position], point: Position) -> bool {
    let is_crossed = |(from, to): &(&Position, &Position)| {
        let share = (point.latitude - from.latitude) / (to.latitude - from.latitude);
        (from.latitude > point.latitude) != (to.latitude > point.latitude)
            && point.longitude < from.longitude + share * (to.longitude - from.longitude)
    };
    vertices.iter().zip(vertices.iter().cycle().skip(1)).filter(is_crossed).count() % 2 == 1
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
            let size_deg = (size_m / EARTH_RADIUS_M).to_degrees();
            let shape = &match round % 3 {
                0 => Shape::Circle { radius_m: size_m },
                1 => Shape::Box { width_m: size_m, height_m: size_m * (1.0 + within(1.0)) },
                _ => Shape::Polygon(Vec::from_iter((0..5).map(|_| Position {
                    longitude: LONGITUDE.clamp(centre.longitude + within(2.0 * size_deg)),
                    latitude: LATITUDE.clamp(centre.latitude + within(2.0 * size_deg)),
                }))),
            };
            let area = Area { centre, shape };
            let ranges = area.hash_ranges();
            assert!(ranges.len() <= 75 && ranges.is_sorted_by(|a, b| a.end < b.start));
            let mut outwards = area.hash_ranges_outwards();
            outwards.sort_by_key(|range| range.start);
            assert!(outwards.is_sorted_by(|a, b| a.end <= b.start));
            let size = |all: &[Range<u64>]| all.iter().map(|it| it.end - it.start).sum::<u64>();
            assert_eq!(size(&outwards), size(&ranges));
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
