use crate::support::{Server, check};

const CITIES: &str = "GEOADD g -0.1276 51.5072 london 2.3522 48.8566 paris 4.3517 50.8503 brussels";

#[track_caller]
fn check_with_cities(transcript: &str) {
    let server = Server::start();
    let mut client = server.client();
    client.check(CITIES);
    client.check(transcript);
}

#[test]
fn positions_are_stored_as_scores() {
    check_with_cities(
        r#"
        ZSCORE g paris -> "3663832779122514"
        GEOPOS g london none -> [["-0.12760072946548462", "51.50720053692975853"], nil-array]
        GEOHASH g paris none -> ["u09tvw0f640", nil]
        GEODIST g london paris -> "343626.8434"
        GEODIST g london paris mi -> "213.5204"
        GEODIST g london none -> nil
        GEODIST g london paris yards -> -ERR unsupported unit provided. please use M, KM, FT, MI
        GEOADD g NX 0 0 paris -> 0
        GEOADD g XX CH 0 0 paris 0 0 nowhere -> 1
        GEOADD g NX XX 0 0 paris -> -ERR syntax error
        GEOADD g 1 1 fine 0 86 pole -> -ERR invalid longitude,latitude pair 0.000000,86.000000
        ZCARD g -> 3
        "#,
    );
}

#[test]
fn searches_find_sort_and_describe() {
    check_with_cities(
        r#"
        GEOSEARCH g FROMMEMBER paris BYRADIUS 300 km ASC -> ["paris", "brussels"]
        GEOSEARCH g FROMMEMBER paris BYRADIUS 400 km DESC COUNT 2 -> ["london", "brussels"]
        GEOSEARCH g FROMMEMBER paris BYBOX 600 100 km -> ["paris"]
        GEOSEARCH g FROMLONLAT 2 51 BYBOX 400 200 km ASC -> ["london", "brussels"]
        GEOSEARCH g FROMLONLAT 2 51 BYRADIUS 999 km COUNT 2 ANY -> [_, _]
        GEOSEARCH none FROMMEMBER paris BYRADIUS 1 km -> []
        GEORADIUS g 4 51 500 km COUNT 1 WITHCOORD WITHHASH WITHDIST ->
            [["brussels", "29.7529", 3665377323230698, ["4.35169905424118042", "50.85029966655430655"]]]
        GEORADIUS_RO g 4 51 100 mi -> ["brussels"]
        GEORADIUSBYMEMBER g london 0 m WITHDIST -> [["london", "0.0000"]]
        GEORADIUSBYMEMBER_RO g london 330 km ASC -> ["london", "brussels"]
        "#,
    );
}

#[test]
fn results_are_stored_with_positions_or_distances() {
    check_with_cities(
        r#"
        GEOSEARCHSTORE out g FROMMEMBER paris BYRADIUS 300 km -> 2
        GEODIST out paris brussels km -> "264.0499"
        GEORADIUSBYMEMBER g paris 400 km STORE ignored STOREDIST out -> 3
        ZRANGEBYSCORE out 200 300 -> ["brussels"]
        GEOSEARCHSTORE out g FROMMEMBER paris BYRADIUS 400 km COUNT 1 STOREDIST -> 1
        ZSCORE out paris -> "0"
        GEORADIUS g 0 0 1 km STORE out -> 0
        EXISTS out ignored -> 0
        "#,
    );
}

#[test]
fn searches_cross_the_date_line_and_the_pole() {
    check(
        r#"
        GEOADD g 179.99 0 west 180 0 on -179.99 0 east 10 85 here -170 85 beyond
        GEOSEARCH g FROMMEMBER east BYRADIUS 3 km ASC -> ["east", "on", "west"]
        GEOSEARCH g FROMMEMBER west BYBOX 6 1 km ASC -> ["west", "on", "east"]
        GEOSEARCH g FROMMEMBER here BYRADIUS 1200 km ASC -> ["here", "beyond"]
        GEOSEARCHSTORE all g FROMLONLAT 0 0 BYRADIUS inf km -> 5
        "#,
    );
}

#[test]
fn bad_searches_are_refused() {
    check_with_cities(
        r#"
        GEORADIUS g 0 0 -1 km -> -ERR radius cannot be negative
        GEORADIUS g 0 0 far km -> -ERR need numeric radius
        GEORADIUS g 0 0 1 km COUNT 0 -> -ERR COUNT must be > 0
        GEORADIUS g 0 0 1 km ANY -> -ERR the ANY argument requires COUNT argument
        GEORADIUS g 0 0 1 km STORE out WITHHASH -> -ERR STORE option in GEORADIUS is not...
        GEORADIUS_RO g 0 0 1 km STORE out -> -ERR syntax error
        GEORADIUSBYMEMBER g none 1 km -> -ERR could not decode requested zset member
        GEOSEARCH g FROMMEMBER paris BYBOX 1 -1 km -> -ERR height or width cannot be negative
        GEOSEARCH g FROMMEMBER paris BYBOX 1 1 km BYRADIUS 1 km -> -ERR syntax error
        GEOSEARCH g FROMMEMBER paris FROMLONLAT 0 0 BYRADIUS 1 km -> -ERR syntax error
        GEOSEARCH g BYRADIUS 1 km COUNT 1 -> -ERR exactly one of FROMMEMBER or FROMLONLAT...
        GEOSEARCH g FROMLONLAT 0 0 COUNT 1 -> -ERR exactly one of BYRADIUS and BYBOX...
        SET s x
        GEOSEARCH s FROMLONLAT 0 0 BYRADIUS 1 km -> -WRONGTYPE...
        "#,
    );
}

#[test]
fn a_polygon_need_not_be_convex() {
    check_with_cities(
        r#"GEOSEARCH g BYPOLYGON 4 -1 48 5 48 5 52 -1 52 ASC -> ["paris", "brussels", "london"]
        GEOSEARCH g BYPOLYGON 5 -1 52 -1 48 2 50 5 48 5 52 -> unordered["london", "brussels"]
        GEOSEARCHSTORE near g BYPOLYGON 3 2 48 3 48 2 50 STOREDIST -> 1
        GEOSEARCH g BYPOLYGON 2 0 0 1 1 -> -ERR GEOSEARCH BYPOLYGON must have at least 3 vertices
        GEOSEARCH g BYPOLYGON 4 0 0 1 1 1 0 -> -ERR GEOSEARCH BYPOLYGON must have at least 3 vertices
        GEOSEARCH g BYPOLYGON x 0 0 1 1 1 0 -> -ERR invalid number of vertices
        GEOSEARCH g BYPOLYGON 3 0 0 1 1 1 90 -> -ERR invalid longitude,latitude pair...
        GEOSEARCH g FROMMEMBER paris BYPOLYGON 3 0 0 1 1 1 0 -> -ERR syntax error
        GEOSEARCH g BYPOLYGON 3 0 0 1 1 1 0 BYRADIUS 1 m -> -ERR syntax error"#,
    );
}
