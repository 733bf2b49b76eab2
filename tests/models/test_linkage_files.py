"""Reading pedigree files and marker maps: their words, headers, codes and limits."""

from pathlib import Path

import numpy as np
import pytest

from pis.core.errors import PisError
from pis.data.settings import DataSettings
from pis.models.linkage import header
from pis.models.linkage.marker_map import read_map
from pis.models.linkage.pedigree import read_pedigree
from pis.models.linkage.words import Line, read_lines
from tests.helpers import make_model

TRIO = "f dad 0 0 1 2 1 2 3 4|f mum 0 0 2 1 5 6 7 8|f kid dad mum 2 0 1 5 3 7"
TRIO_VALUES = [
    [1, 1, 0, 0, 1, 2, 1, 2, 3, 4],
    [1, 2, 0, 0, 2, 1, 5, 6, 7, 8],
    [1, 3, 1, 2, 2, 0, 1, 5, 3, 7],
]
HEAD = "fid iid father mother sex status"
PERSON = "f kid dad mum 1 2"


def written(text):
    """A bar ends a line."""
    path = Path("file.txt")
    path.write_text(text.replace("|", "\n"), encoding="utf-8")
    return path


def lines_of(*texts):
    return [Line(number, text.split()) for number, text in enumerate(texts, 1)]


def pedigree_in(text, markers=("m1", "m2"), skipped=()):
    return read_pedigree(written(text), list(markers), skipped)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a, b ,c\td", "a b c d"),
        ("1,2,3", "1 2 3"),
        ("a 1,2", "a 1 2"),
        ("a b 1,5", "a b 1.5"),
        ("a;1,5;0,25", "a 1.5 0.25"),
        ("a 1/2 n/a", "a 1 2 NA"),
        ("1.0 10 1.50E+01 1E5", "1 10 15 1E5"),
        ('"a" b#c # a remark', "a b#c"),
        ("\uff11\uff12 a,;", "12 a"),
    ],
)
def test_a_line_is_split_into_plain_words(text, words):
    assert read_lines(written(text), "key") == [(1, words.split())]


def test_lines_keep_their_numbers_past_those_that_say_nothing():
    assert read_lines(written("SEP=;|# a remark||a|;;|b"), "key") == [(4, ["a"]), (6, ["b"])]


@pytest.mark.parametrize(
    ("names", "line"),
    [
        ("status sex mother father iid fid", "2 1 mum dad kid f"),
        ("Family_ID Individual PID MID Gender Phenotype", PERSON),
        ("iid fid mother odd sex trait", "kid f mum dad 1 2"),
        ("odd fid father mother sex trait", "kid f dad mum 1 2"),
        ("fid notes iid father mother sex status", "f tall kid dad mum 1 2"),
    ],
)
def test_a_header_puts_a_persons_fields_in_order(names, line):
    lines = lines_of("A title", names, line)
    assert header.people_in_usual_order(lines, []) == [(3, PERSON.split())]


@pytest.mark.parametrize(
    "first",
    [
        ["iid fid odd other sex status"],
        ["iid fid father mother sex"],
        ["f dad 0 0 1 1", "iid fid father mother sex status"],
    ],
)
def test_lines_are_left_alone_without_a_whole_header_before_the_first_founder(first):
    lines = lines_of(*first, PERSON)
    assert header.people_in_usual_order(lines, []) == lines


@pytest.mark.parametrize(
    ("names", "alleles", "ordered"),
    [
        ("y_a y_b x_a x_b", "3 4 1 2", "1 2 3 4"),
        ("y_2 x_2 y_1 x_1", "4 2 3 1", "1 2 3 4"),
        ("y.A1 y.A2 x.A1 x.A2", "3 4 1 2", "1 2 3 4"),
        ("y B y A x A x B", "4 3 1 2", "1 2 3 4"),
        ("y y x x", "3 4 1 2", "1 2 3 4"),
        ("y y_2 x x_2", "3 4 1 2", "1 2 3 4"),
        ("y x", "3 4 1 2", "1 2 3 4"),
        ("y x", "CT AG", "AG CT"),
        ("y x remarks", "CT AG tall", "AG CT"),
        # These do not name just the map's markers, so the file's order holds.
        ("y_a y_b z_a z_b", "3 4 1 2", "3 4 1 2"),
        ("y_a y_b y_1 x_a", "3 4 1 2", "3 4 1 2"),
        ("y x z", "CT AG TT", "CT AG TT"),
        # These fit their headers in no way.
        ("y x", "3 4 1", "3 4 1"),
        ("y x notes", "3 4 1 2", "3 4 1 2"),
        ("y x", "", ""),
    ],
)
def test_genotypes_follow_the_map_where_a_header_names_its_markers(names, alleles, ordered):
    lines = lines_of(f"iid fid father mother sex status {names}", f"kid f dad mum 1 2 {alleles}")
    assert header.people_in_usual_order(lines, ["X", "Y"]) == [(2, f"{PERSON} {ordered}".split())]


def test_a_side_is_taken_from_the_end_of_a_long_name():
    lines = lines_of(f"{HEAD} rs77_a rs77_b rs55_a1 rs55_a2", f"{PERSON} 3 4 1 2")
    assert header.people_in_usual_order(lines, ["rs55", "rs77"])[0].words[6:] == ["1", "2", "3", "4"]


@pytest.mark.parametrize("markers", [["m", "m1"], ["x", "a"], ["a", "x"]])
def test_a_markers_own_name_is_not_taken_for_a_side_of_another(markers):
    lines = lines_of(f"{HEAD} {markers[1]} {markers[0]}", f"{PERSON} CT AG")
    assert header.people_in_usual_order(lines, markers)[0].words[6:] == ["AG", "CT"]


@pytest.mark.parametrize(
    ("names", "line"),
    [("iid fid father mother sex status", "kid f dad mum 1"), (f"x {HEAD}", f"1 2 {PERSON}")],
)
def test_a_line_that_cannot_be_matched_to_its_header_is_left_for_the_reader(names, line):
    assert header.people_in_usual_order(lines_of(names, line), ["x"]) == [(2, line.split())]


@pytest.mark.parametrize(
    ("names", "line", "ordered"),
    [
        ("Position(cM) Marker", "5 a", "a 5"),
        ("cm name p q notes", "5 a 0.3 0.7 new", "a 5 0.3 0.7"),
        ("pos cm name", "5 9 a", "a 5 9"),
        ("snp pos chr", "a 7000 1", "1 a 7000"),
        ("chr snp pos cm", "1 a 7000 5", "1 a 5 7000"),
    ],
)
def test_a_maps_header_puts_its_fields_in_order(names, line, ordered):
    assert header.markers_in_usual_order(lines_of("A title", names, line)) == [(3, ordered.split())]


@pytest.mark.parametrize("names", ["marker where", "which position"])
def test_a_maps_header_needs_both_a_name_and_a_position(names):
    assert header.markers_in_usual_order(lines_of(names, "a 5")) is None


@pytest.mark.parametrize("title", ["", "My family|", "a b c d e|", "a b c d e f g h i j|"])
def test_people_are_numbered_by_their_rows_under_any_title(title):
    data = pedigree_in(title + TRIO)
    assert data.values.tolist() == TRIO_VALUES
    assert data.columns[5:] == ["affection", "m1_a", "m1_b", "m2_a", "m2_b"]
    assert data.extra["names"] == ["dad", "mum", "kid"]
    assert data.notes == ["1 pedigree(s)"]


@pytest.mark.parametrize(
    ("first", "row"),
    [
        ("f kid dad mum 1 x", [2, 3, 1, 0]),
        ("f kid dad mum F 2", [2, 3, 2, 2]),
        ("f kid dad mum male NaN", [2, 3, 1, 0]),
        ("f kid 0 0 Female ?", [0, 0, 2, 0]),
        ("f kid dad mum 02 01", [2, 3, 2, 1]),
        ("f kid dad mum 3 00", [2, 3, 0, 0]),
    ],
)
def test_a_first_person_is_not_taken_for_a_header(first, row):
    data = pedigree_in(f"{first}|f dad 0 0 1 1|f mum 0 0 2 1", markers=[])
    assert data.values[0].tolist() == [1, 1, *row]


def test_families_are_counted_and_name_their_people():
    data = pedigree_in("b 1 0 0 1 1|a 1 0 0 1 1|b 2 0 0 0 1|c 1 0 0 2 1", markers=[])
    assert data.values[:, :2].tolist() == [[1, 1], [2, 2], [1, 3], [3, 4]]
    assert data.extra["names"][1:3] == ["1 of family a", "2 of family b"]
    assert data.notes == ["3 pedigree(s)", "1 of unknown sex"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("kid dad mum", "kid dad 0", "line 3: person kid needs two parents"),
        ("kid dad mum", "kid 0 mum", "line 3: person kid needs two parents"),
        ("kid dad mum", "kid dad dad", "line 3: person kid needs two parents"),
        ("f mum", "g mum", "line 3: person kid needs two parents"),
        ("mum 0 0 2", "mum 0 0 1", "person mum is a mother but has sex 1"),
        ("dad 0 0 1", "dad 0 0 2", "person dad is a father but has sex 2"),
        ("mum 2 0", "mum 2 3", "line 3: the affection is '3'"),
        ("5 3 7", "5 3 7 1", "line 3 has 11 fields; the map's 2 markers need 10"),
        ("5 3 7", "5 3 A", "line 3: 'a' is no allele of marker m2"),
        ("5 3 7", "5.5 3 7", "line 3: '5.5' is no allele of marker m1"),
        ("1 5 3 7", "AG 37", "line 3 has 8 fields"),
        ("1 5 3 7", "AG", "line 3 has 7 fields"),
    ],
)
def test_a_bad_line_is_named(old, new, words):
    with pytest.raises(PisError, match=words):
        pedigree_in(TRIO.replace(old, new))


def test_parents_of_unknown_sex_are_taken_as_listed():
    data = pedigree_in("f dad 0 0 0 1|f mum 0 0 0 1|f son dad mum 1 1|f girl dad mum 2 1", markers=[])
    assert data.values[:, 2:5].tolist() == [[0, 0, 0], [0, 0, 0], [1, 2, 1], [1, 2, 2]]


@pytest.mark.parametrize(("second", "blamed"), [("1 2", "a"), ("C 2", "2")])
def test_a_marker_is_lettered_if_over_half_of_its_known_alleles_are(second, blamed):
    with pytest.raises(PisError, match=f"'{blamed}' is no allele"):
        pedigree_in(f"f 1 0 0 1 1 A G|f 2 0 0 1 1 {second}|f 3 0 0 1 1 0 N", markers=["m"])


def test_letters_that_are_no_bases_count_from_five_without_a_note():
    data = pedigree_in("a 1 0 0 1 1 I D|a 2 0 0 1 1 . D", markers=["m"])
    assert data.values[:, 6:].tolist() == [[6, 5], [0, 5]]
    assert data.notes == ["1 pedigree(s)"]


@pytest.mark.parametrize(("skipped", "alleles"), [([0], [3, 4]), ([1], [1, 2])])
def test_a_marker_that_the_map_excludes_is_passed_over(skipped, alleles):
    assert pedigree_in(TRIO, ["kept"], skipped).values[0, 6:].tolist() == alleles


@pytest.mark.parametrize(
    ("text", "positions"),
    [
        ("My map|a 1|b 7|Total 6", [1, 7]),
        ("2024 map|a 1|b 7", [1, 7]),
        ("a -2000|b 2000", [-2000, 2000]),
        ("chr1 a 3|1 b 2000", [3, 2000]),
        ("1 a 0|1 b 1", [0, 1]),
        ("1 a -3|1 b 0", [-3, 0]),
        ("1 a 3 x|1 b 7 9000", [3, 7]),
        ("1 a 3 9000|1 b 7", [3, 7]),
        ("1 a 0 0|1 b 2 3000000", [0, 2]),
        ("1 a 1 1000000|1 b 4 900000000", [1, 4]),
        ("25 a 3|25 b 7", [3, 7]),
    ],
)
def test_centimorgans_are_read_as_they_stand(text, positions):
    markers = read_map(written(text))
    assert markers.names == ["a", "b"]
    assert markers.positions.tolist() == positions
    assert markers.frequencies == [None, None]
    assert markers.notes == markers.skipped == []


def test_a_position_over_two_thousand_beside_a_chromosome_is_in_base_pairs():
    assert read_map(written("1 a 1000|1 b 2001")).positions == pytest.approx([0.001, 0.002001])


def test_markers_with_negative_base_pairs_are_left_out_whatever_their_chromosome():
    markers = read_map(written("2 c 1 -5|1 a 5 3000000|X d 1 -5|1 b 9 7000000"))
    assert markers.names == ["a", "b"]
    assert markers.skipped == [0, 2]
    assert markers.notes == ["2 marker(s) with a negative position left out"]


def test_markers_named_by_numbers_are_not_taken_for_chromosomes():
    markers = read_map(written("1 0 1|2 10 0.25 0 0.75"))
    assert markers.names == ["1", "2"]
    assert markers.frequencies[1].tolist() == [0.25, 0, 0.75]


@pytest.mark.parametrize("second", [0.481, 0.519])
def test_rounded_frequencies_are_scaled_to_one(second):
    [law] = read_map(written(f"a 0 0.5 {second}")).frequencies
    assert law == pytest.approx([0.5 / (0.5 + second), second / (0.5 + second)])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a 0 0.5 0.479", "line 1: the allele frequencies of a add up to 0.979"),
        ("a 0 0.5 0.521", "add up to 1.021"),
        ("a 0 -0.1 1.1", "allele frequencies of a"),
        ("a 0|b", "line 2: expected a marker's name and position"),
        ("a 0|b 5 half", "line 2: expected a marker's name and position"),
        ("1 a 0|1 b far", "line 1: expected a marker's name and position"),
        ("1 a 0|other b 5", "line 1: expected a marker's name and position"),
        ("a 0|a 5", "its own name and position"),
        ("a 0|disease 5", "its own name and position"),
        ("A title alone", "its own name and position"),
        ("a 0|b -2001", "positions over 2000 cM"),
        ("chr2 a 0|1 b 5", "but has 1, 2"),
        ("1 a -5000|1 b -7000", "but has none"),
        ("chrX a 0|x b 5", "maps chromosome X"),
        ("26 a 0|26 b 5", "maps chromosome 26"),
    ],
)
def test_a_maps_fault_is_named(text, words):
    with pytest.raises(PisError, match=words):
        read_map(written(text))


def test_a_list_of_many_chromosomes_stops_at_thirty():
    with pytest.raises(PisError, match=r"has 10, 11, .*, 39\. Leave"):
        read_map(written("|".join(f"{number} m{number} {number}" for number in range(10, 45))))


def test_a_pedigrees_notes_say_where_its_map_came_from():
    settings = DataSettings(path=str(written(TRIO)))
    Path("a.map").write_text("1 m1 2000000\n1 m2 5000000\n")
    with_map = make_model("linkage", map="a.map").read(settings)
    without = make_model("linkage", markers=2, spacing=7).read(settings)
    assert with_map.notes[1:] == ["the map has base pairs alone, taken at 1 cM a million"]
    assert "taken as 7 cM apart" in without.notes[1]
    np.testing.assert_array_equal(with_map.values, TRIO_VALUES)


@pytest.mark.parametrize(
    "keys", [{"truth": {"a": "b"}}, {"columns": ["a"]}, {"transform": "log"}, {"where": {"a": 1}}]
)
def test_a_pedigree_takes_no_keys_of_a_table(keys):
    with pytest.raises(PisError, match="A pedigree file takes no"):
        make_model("linkage", markers=2).read(DataSettings(path=str(written(TRIO)), **keys))
