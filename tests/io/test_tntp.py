"""TNTP files."""

import numpy as np
import pytest

import jaxprox as jp

NET = """\
<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<END OF METADATA>
~\tfrom\tto\tcapacity\tlength\ttime\tb\tpower\tspeed\ttoll\ttype\t;
\t1\t70\t100\t2\t1.5\t0.15\t4\t0\t10\t1\t;
\t70\t2\t2e+002\t3\t0\t0\t0\t0\t0\t1\t;
\t1\t2\t50\t4\t6\t1\t1\t0\t0\t1\t;
"""
TRIPS = """\
<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 107.5
<END OF METADATA>
Origin\t1
\t1 :\t0.5;\t2 :\t100.0;
Origin\t2
\t2 :\t7;
"""
SPELLINGS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "spaces": lambda text: text.replace("\t", "  ").encode(),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \t\n\n")).encode(),
    "no semicolons": lambda text: text.replace(";", "").encode(),
    "tight": lambda text: text.replace("\t;", ";").replace(" :\t", ":").rstrip().encode(),
}


@pytest.fixture
def file(tmp_path):
    def write(text, spell=str.encode):
        (tmp_path / "a.tntp").write_bytes(spell(text))
        return tmp_path / "a.tntp"

    return write


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_spelling_of_a_file_changes_nothing(file, spelling):
    spell = SPELLINGS[spelling]
    network = jp.io.read_network(file(NET, spell))
    assert (network.tail.tolist(), network.head.tolist()) == ([1, 70, 1], [70, 2, 2])
    assert network.graph.through.tolist() == [False, True, False]
    np.testing.assert_allclose(network.cost([200, 200, 100]), [1.5 * (1 + 0.15 * 16), 0, 18])
    assert jp.io.read_trips(file(TRIPS, spell)).tolist() == [[0.5, 100], [0, 7]]
    assert jp.io.read_nodes(file("Node\tX\tY\t;\n70\t-1.5\t2\t;\n", spell)) == {70: (-1.5, 2)}


def test_toll_and_distance_factors_come_from_the_file_or_the_caller(file):
    path = file("<TOLL FACTOR> 0.2\n<DISTANCE FACTOR> 1\n" + NET)
    np.testing.assert_allclose(jp.io.read_network(path).cost(np.zeros(3)), [5.5, 3, 10])
    network = jp.io.read_network(path, toll_factor=1, distance_factor=0)
    np.testing.assert_allclose(network.cost(np.zeros(3)), [11.5, 0, 6])


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (jp.io.read_network, TRIPS, "trips file and not a net file: are the two swapped"),
        (jp.io.read_trips, NET, "net file and not a trips file: are the two swapped"),
        (jp.io.read_network, NET.replace("1.5", "1,5"), "line 7: free-flow time .* decimal point"),
        (jp.io.read_network, NET.replace("\t50", "\tnan"), "line 9: capacity must be a number"),
        (jp.io.read_network, NET.replace("\t50", "\t0"), "line 9: capacity must be positive"),
        (jp.io.read_network, NET.replace("\t6", "\t-6"), "line 9: free-flow time .* at least 0"),
        (jp.io.read_network, NET.replace("\t70\t2", "\t7.5\t2"), "line 8: tail must be a whole"),
        (jp.io.read_network, NET[:-15], "line 9: a link needs"),
        (jp.io.read_network, NET[:-7], "line 9: the last link is cut short"),
        (jp.io.read_network, NET.replace("LINKS> 3", "LINKS> 4"), "3 links, but .* 4"),
        (jp.io.read_trips, TRIPS.replace("2 :\t7", "3 :\t7"), "line 7: destination 3 is not one"),
        (jp.io.read_trips, TRIPS.replace("100.0", "-1"), "line 5: trips must be"),
        (jp.io.read_trips, TRIPS.replace("Origin\t1\n", ""), "line 4: expected .*Origin 1"),
        (jp.io.read_trips, TRIPS.replace("ZONES> 2", "ZONES> 1000000"), "too large for memory"),
        (jp.io.read_trips, "", "empty"),
        (jp.io.read_nodes, "Node X Y\n1 2\n", "line 2: a node needs"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_line(file, read, text, message):
    with pytest.raises(jp.io.FormatError, match=rf"a\.tntp.*{message}"):
        read(file(text))


def test_trips_that_miss_their_stated_total_are_pointed_out(file):
    with pytest.warns(UserWarning, match="add up to 100.5"):
        jp.io.read_trips(file(TRIPS.partition("Origin\t2")[0]))


def test_written_flows_keep_the_order_of_the_links_and_every_digit(file, tmp_path):
    network, flows = jp.io.read_network(file(NET)), np.array([1 / 3, 1 / 3, 50])
    for name, delimiter in (("flows.tntp", "\t"), ("flows.CSV", ",")):
        jp.io.write_flows(tmp_path / name, network, flows)
        table = np.loadtxt(tmp_path / name, skiprows=1, delimiter=delimiter)
        np.testing.assert_array_equal(table.T, [[1, 70, 1], [70, 2, 2], flows, network.cost(flows)])


def test_the_terrassa_files_are_read(data):
    network = jp.io.read_network(data / "tntp" / "Terrassa-Asym_net.tntp")
    demand = jp.io.read_trips(data / "tntp" / "Terrassa-Asym_trips.tntp")
    assert (network.tail.size, network.capacity[0], demand.shape) == (3264, 1.49999e6, (55, 55))
    assert demand.sum() == pytest.approx(2.52257e7, rel=1e-5)
