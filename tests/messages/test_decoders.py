import gzip
import json

import numpy as np
import pytest
from gateways import EPOCH, ISO, MESSAGES, NOW, THEN, as_bytes, cp_sens_block, cp_sens_metadata

from shm_daemon.plugin import SECOND


def channel(kind, more="", name="temp"):
    return f'{name} = {{topic = "gw", format = "{kind}"{more}}}\n'


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", MESSAGES)
def test_each_format_gives_the_same_record(site, kind, pack):
    pier = site(channel(kind, ', unit = "degC"'))
    assert pier.send(pack(as_bytes(MESSAGES[kind]))) == ([(THEN, {"temp": 21.5})], [])
    assert pier.routed[0][1][1], "it brought its own time, so a second copy must count as a repeat"


@pytest.mark.parametrize("kind", MESSAGES)
def test_a_misspelt_field_is_rejected_with_the_right_one(site, kind):
    records, [reason] = site(channel(kind, ', field = "tenp"')).send(MESSAGES[kind])
    assert not records and "no field 'tenp'. Did you mean 'temp'?" in reason


@pytest.mark.parametrize(
    "payload", [b"", "nan", "ON", '{"temp": 2', b"\xff\xfe", b"\x1f\x8b\x08abc", {"a": 1}]
)
@pytest.mark.parametrize("kind", MESSAGES)
def test_garbage_is_rejected_once(site, kind, payload):
    records, [reason] = site(channel(kind)).send(payload)
    assert not records and "decoder failed" not in reason


@pytest.mark.parametrize("kind", ["senml", "campbell"])
def test_a_stated_unit_is_converted(site, kind):
    [(_, values)], _ = site(channel(kind, ', unit = "K"')).send(MESSAGES[kind])
    assert values["temp"] == pytest.approx(294.65)
    assert "cannot be converted" in site(channel(kind, ', unit = "mm"')).send(MESSAGES[kind])[1][0]


def test_paths_reach_into_objects_lists_and_keys_with_dots(site):
    pier = site("""
        a = {topic = "gw", field = "data.probes[1].t", time_field = "meta.at", scale = 2, offset = 1}
        b = {topic = "gw", field = "data.probes.0.t", time_field = "meta.at", missing = [-9999]}
        c = {topic = "gw", field = "data.v1.2", time_field = "meta.at"}
        d = {topic = "gw", field = "gap.value", time_field = "meta.at", unit = "mm"}
        e = {topic = "gw", field = "data.wave", time_field = "", rate = 10}
    """)
    data = {"probes": [{"t": -9999}, {"t": 3}], "v1.2": "4.5"}
    message = {"time": 5, "meta": {"at": EPOCH}, "data": data, "gap": {"value": 2, "unit": "cm"}}
    records, [reason] = pier.send(message)
    assert records == [(THEN, {"a": 7, "c": 4.5, "d": 20})] and "-9999" in reason
    [(time, values)], _ = pier.send({"time": EPOCH, "data": {"wave": [1, 2]}})
    assert (time, list(values["e"])) == (NOW, [1, 2])
    records, [reason] = pier.send({"data": {"v1.2": 1}})
    assert not records and "no 'meta.at'" in reason


def test_a_time_beside_a_nested_value_is_used(site):
    pier = site('a = {topic = "gw", field = "data.t"}')
    assert pier.send({"data": {"ts": EPOCH, "t": 1}}) == ([(THEN, {"a": 1})], [])
    assert pier.send({"data": {"t": 1}}) == ([(NOW, {"a": 1})], [])


@pytest.mark.parametrize(
    ("message", "time", "value"),
    [
        ({"Time": ISO, "gap": 2}, THEN, 2),
        ({"Ts": 21.5, "gap": 2}, NOW, 2),
        ({"gap": {"value": 2, "timestamp": EPOCH, "units": "cm"}}, THEN, 20),
        ({"gap": 2, "unit": "cm"}, NOW, 20),
        ({"gap": 2, "unit": "logger 7"}, NOW, 2),
        ({"gap": 2, "unit": "degC"}, NOW, 2),
        ({"gap": 2, "value": 5, "unit": "cm"}, NOW, 2),
    ],
)
def test_the_time_and_the_unit_around_a_field(site, message, time, value):
    assert site(channel("json", ', unit = "mm"', "gap")).send(message) == ([(time, {"gap": value})], [])


def test_a_unit_for_a_whole_message(site):
    assert site(channel("influx", ', unit = "mm"', "gap")).send("m,unit=cm gap=2")[0] == [(NOW, {"gap": 20})]
    pier = site('gap.unit = "mm"\ntemp.unit = "degC"')
    assert pier.send({"value": 2, "units": "cm"}, "shm/pier/gap") == ([(NOW, {"gap": 20})], [])
    assert pier.send({"gap": 2, "temp": 3, "unit": "cm"}, "shm/pier") == ([(NOW, {"gap": 20, "temp": 3})], [])


def test_a_gateways_uptime_is_not_a_time_in_1970(site):
    records, [reason] = site(channel("json")).send({"ts": 4_000_000, "temp": 2})
    assert not records and "time_field" in reason


def test_where_takes_true_and_false(site):
    pier = site(channel("json", ", where.valid = true"))
    assert pier.send([{"valid": True, "temp": 1}, {"valid": False, "temp": 2}]) == ([(NOW, {"temp": 1})], [])


def test_a_bare_list_of_samples_is_one_block_with_its_sentinels_left_out(site):
    pier = site("a = {rate = 100, missing = [-99.9]}")
    [(_, values)], _ = pier.send([1, float(np.float32(-99.9)), 3], "shm/pier/a")
    np.testing.assert_array_equal(values["a"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("topic", "message"),
    [
        ("shm/pier/a", '{"values": [1, 2], "rate": RATE}'),
        ("shm/pier", '{"a": [1, 2], "rate": RATE}'),
        ("shm/pier", '{"a": {"value": [1, 2], "fs": "RATE Hz"}}'),
        ("gw", '{"data": {"x": [1, 2], "sample_rate": RATE}}'),
        ("gw", '{"data": {"x": {"value": [1, 2], "rate": RATE}, "rate": 100}}'),
    ],
)
def test_a_block_that_states_another_rate_is_rejected(site, topic, message):
    pier = site('a.rate = 100\nb = {rate = 100, topic = "gw", field = "data.x"}')
    records, [reason] = pier.send(message.replace("RATE", "200"), topic)
    assert not records and "200 Hz, but the channel's rate is 100" in reason
    records, reasons = pier.send(message.replace("RATE", "99.99"), topic)
    assert len(records) == 1 and not reasons


@pytest.mark.parametrize(("topic", "keys"), [("shm/pier", ""), ("gw", 'topic = "gw"')])
def test_a_channel_called_rate_is_not_the_rate_of_a_block(site, topic, keys):
    pier = site(f"a = {{rate = 100{keys and ', '}{keys}}}\nrate = {{{keys}}}")
    [(_, values)], reasons = pier.send({"a": [1, 2], "rate": 5}, topic)
    assert set(values) == {"a", "rate"} and not reasons


def test_a_bad_value_does_not_cost_its_neighbour(site):
    records, [reason] = site('a.topic = "gw"\nb.topic = "gw"').send('{"a":NaN,"b":1}')
    assert records == [(NOW, {"b": 1})] and reason.startswith("a:")


def test_line_protocol_escapes_types_and_broken_lines(site):
    where = ', where = {site = "north pier, 2"}'
    pier = site(channel("influx", f', field = "my env.t=1"{where}') + channel("influx", where, "n"))
    records, reasons = pier.send(
        "# a comment\r\n"
        f'my\\ env,site=north\\ pier\\,\\ 2 say="n=9, \\"x\\" y",t\\=1=-1.5e1,ok=T {EPOCH}\r\n\n'
        f"my\\ env,site=south t\\=1=7 {EPOCH}\n"
        "my\\ env,site=north temp\n"
        f"other,site=north\\ pier\\,\\ 2 n=3i {EPOCH}\n"
        f"other,site=north\\ pier\\,\\ 2 n=1_0 {EPOCH + 1}\n"
    )
    assert records == [(THEN, {"temp": -15, "n": 3})]
    assert "'1_0' is not a number" in reasons[0] and "line 5" in reasons[1]


def test_two_sensors_do_not_pass_for_one(site):
    lines = f"env,site=north temp=1,wind=5 {EPOCH}\nenv,site=south temp=2 {EPOCH}"
    records, [reason] = site(channel("influx") + channel("influx", name="wind")).send(lines)
    assert records == [(THEN, {"wind": 5})] and "site = 'north' and 'south'" in reason
    both = site(channel("influx", ', where = {site = "*"}'))
    assert both.send(lines) == ([(THEN, {"temp": 1}), (THEN, {"temp": 2})], [])


def test_telegraf_batches(site):
    pier, first = site(channel("telegraf")), MESSAGES["telegraf"]
    later = first | {"timestamp": EPOCH + 1}
    cpu = {"name": "cpu", "fields": {"idle": 9}, "timestamp": EPOCH}
    expected = [(THEN, {"temp": 21.5}), (THEN + SECOND, {"temp": 21.5})], []
    assert pier.send({"metrics": [first, cpu, later]}) == expected
    assert pier.send(f"{json.dumps(first)}\n{json.dumps(later)}\n") == expected
    assert site(channel("telegraf", ', where = {measurement = "env"}')).send(cpu) == ([], [])


def test_senml_bases_carry_over_and_one_time_gives_one_record(site):
    pier = site(channel("senml", ', field = "a:temp"') + channel("senml", name="rh"))
    pack = [
        {"bn": "a:", "bt": EPOCH, "bv": 20, "n": "temp", "v": 1.5},
        {"n": "temp", "t": 10, "v": 2},
        {"n": "rh", "v": 40},
        {"bn": "b:", "n": "temp", "v": 9},
    ]
    assert pier.send(pack) == ([(THEN, {"temp": 21.5, "rh": 60}), (THEN + 10 * SECOND, {"temp": 22})], [])
    assert "extension" in pier.send([{"n": "rh", "v": 1, "x_": 1}])[1][0]


def test_senml_times_relative_to_now_have_no_identity(site):
    pier, pack = site(channel("senml")), [{"n": "temp", "t": -5, "v": 1}]
    assert pier.send(pack) == ([(NOW - 5 * SECOND, {"temp": 1})], [])
    assert pier.send(pack, retained=True) == ([], [])


def test_lorawan_events_without_readings(site):
    pier = site(channel("things-stack", ', where = {device_id = "a"}'))
    ours, theirs = ({"end_device_ids": {"device_id": name}} for name in "ab")
    raw = {"uplink_message": {"frm_payload": "AQI="}}
    assert pier.send(ours | {"join_accept": {}}) == pier.send(theirs | raw) == ([], [])
    assert "payload formatter" in pier.send(ours | raw)[1][0]
    old = {"devEUI": "01", "publishedAt": f"{ISO}Z", "objectJSON": '{"temp": 2}'}
    assert site(channel("chirpstack")).send(old) == ([(THEN, {"temp": 2})], [])


def test_campbell_times_are_local_and_a_short_row_is_refused(site):
    rows = [{"time": ISO, "vals": [1]}, {"time": ISO, "vals": [1, 2]}, {"time": ISO, "vals": ["NAN"]}]
    pier = site(channel("campbell"), 'timezone = "Europe/Zurich"')
    records, reasons = pier.send(MESSAGES["campbell"] | {"data": rows})
    assert records == [(THEN - 3600 * SECOND, {"temp": 1})]
    assert "'NAN' is not a number" in reasons[0] and "row 2" in reasons[1]


STREAMS = "".join(
    f'{name} = {{topic = "daq/{name}/acc/raw/data", format = "cp-sens", rate = 100, unit = "m/s2"}}\n'
    for name in "xy"
)
DATA, METADATA = "daq/x/acc/raw/data", "daq/x/acc/raw/metadata"


@pytest.mark.parametrize(("name", "kind"), [("float", "<f4"), ("double", "<f8")])
def test_cp_sens_follows_its_metadata_across_a_restart(site, name, kind):
    memory, block = {}, cp_sens_block([1, -2], nanoseconds=1_504_491_492_025, kind=kind, padding=4)
    pier = site(STREAMS, memory=memory)
    assert METADATA in pier.router.filters()
    assert "retained" in pier.send(block, DATA)[1][0]
    assert pier.send(cp_sens_metadata(name, "g"), METADATA, retained=True) == ([], [])
    pier.send(cp_sens_metadata(name, "g"), METADATA)
    assert pier.router.changes == 1
    pier = site(STREAMS, memory=json.loads(json.dumps(memory)))
    [(time, values)], _ = pier.send(block, DATA)
    assert time == THEN + 1_504_491_492 and values["x"] == pytest.approx([9.80665, -19.6133])
    assert "whole" in pier.send(block[:-1], DATA)[1][0]
    pier.send(cp_sens_metadata(name, rate=512), METADATA)
    assert "512 Hz" in pier.send(block, DATA)[1][0]


def test_cp_sens_without_times_goes_by_the_counter(site):
    pier = site(STREAMS)
    for name in "xy":
        pier.send(cp_sens_metadata(), METADATA.replace("x", name))

    def start_of(counter, arrival, name="x"):
        block = cp_sens_block([0] * 100, seconds=0, counter=counter)
        return (
            pier.send(block, DATA.replace("x", name), NOW + round(arrival * SECOND))[0][0][0] - NOW
        ) / SECOND

    assert [start_of(9000, 1), start_of(9000, 1.4, "y"), start_of(9100, 2.7)] == [0, 0, 1]
    assert start_of(9000, 8) == 0, "sent again"
    assert [start_of(0, 31), start_of(0, 31.2, "y"), start_of(100, 32.5)] == [30, 30, 31], "restarted"
    pier.send(cp_sens_metadata(TimeAtAquisitionStart={"Seconds": EPOCH, "Nanosec": 5 * 10**8}), METADATA)
    assert start_of(200, 40) == -3600 + 2.5


def test_senml_percent_is_a_ratio_and_a_later_version_is_refused(site):
    pier = site(channel("senml", ', unit = "%"'))
    for unit, value in ("%", 0.4), ("/", 0.4), ("/100", 40):
        [(_, values)], _ = pier.send([{"bver": 10, "n": "temp", "u": unit, "v": value}])
        assert values["temp"] == pytest.approx(40)
    for version in 11, 42, "10":
        records, [reason] = pier.send([{"bver": version, "n": "temp", "v": 1}])
        assert not records and "bver" in reason


@pytest.mark.parametrize("written", ["70b3d57ed0001a2b", "70B3D57ED0001A2B", "70-B3-D5-7E-D0-00-1A-2B"])
def test_an_eui_is_the_same_however_it_is_spelt(site, written):
    stack = MESSAGES["things-stack"] | {"end_device_ids": {"dev_eui": "70B3D57ED0001A2B"}}
    assert site(channel("things-stack", f', where.dev_eui = "{written}"')).send(stack)[0]
    pier = site(channel("chirpstack", f', where.devEui = "{written}"'))
    assert pier.send({"devEUI": "cLPVftAAGis=", "object": {"temp": 1}})[0]
    assert pier.send({"devEUI": "cLPVftAAGiw=", "object": {"temp": 1}}) == ([], [])


@pytest.mark.parametrize(("ending", "time"), [("", NOW), (f" {EPOCH}", THEN)])
def test_an_influx_field_called_time_is_only_a_field(site, ending, time):
    assert site(channel("influx")).send(f"env temp=2,time=35i{ending}") == ([(time, {"temp": 2})], [])


@pytest.mark.parametrize(
    ("kind", "payload"),
    [
        ("influx", "m" * 2000 + " temp=1"),
        ("influx", "m " + "a=1," * 1_600_000 + "temp=1"),
        ("senml", [{"bn": "b" * 2000, "n": "temp", "v": 1}]),
        ("json", '{"temp": 1, "rest": [' + "{}," * 1_600_000 + "{}]}"),
        ("json", {"temp": "<" + "1" * 600}),
    ],
    ids=range(5),
)
def test_what_would_swell_in_memory_is_refused(site, kind, payload):
    records, [reason] = site(channel(kind)).send(payload)
    assert not records and ("at most" in reason or "has over" in reason)
