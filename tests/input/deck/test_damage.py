"""Decks as people save them, cut short or miscounted; and random damage to all of the readers' files."""

import random
import re

import numpy as np
import pytest
from decks import DECKS, deck
from inputs import EXAMPLES, assert_same, saved

from wpar.errors import InputError
from wpar.input.deck import is_deck
from wpar.input.deck.keywords import OBEYED
from wpar.input.reader import read_problem
from wpar.input.structure.gui import gui_text

# A star marks each line that starts with, or holds, a count.
MARKED = """Sodium hydride, with many counts / CRYSTAL / 0 0 0 / 225 / 4.88 / *2 / 211 0.0 0.0 0.0 /
1 0.5 0.5 0.5 / SUPERCEL / 0 1 1 / 1 0 1 / 1 1 0 / ATOMINSE / *1 / 101 1.22 1.22 1.22 / OPTGEOM / ATOMONLY /
ENDOPT / END / 211 *1 / INPUT / 1.0 *1 *1 0 0 0 0 / 2.0 -3.0 -1 / 4.0 5.0 0 / 0 1 *2 1.0 1.0 / 0.9 -0.2 0.1 /
0.2 1.0 1.0 / 1 *2 / 0 0 *2 1.0 1.0 / 5.4 0.16 / 0.82 0.9 / 0 0 *1 0.0 1.0 / 0.18 1.0 / 101 *1 /
1 0 3 1.0 0.0 / 99 0 / GHOSTS / *1 / 5 / END / DFT / SPIN / EXCHANGE / PBE / HYBRID / 12.5 / END /
ATOMSPIN / *2 / 1 1 / 2 -1 / SHRINK / 4 4 / END / """.replace("/\n", "/ ").replace(" / ", "\n")
TEXT = MARKED.replace("*", "")
CHANGES = {
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "old Macintosh": lambda text: text.replace("\n", "\r"),
    "lower case": str.lower,
    "tabs": lambda text: text.replace(" ", "\t"),
    "blank lines": lambda text: "\n" + text.replace("\n", "  \n\n "),
    "no title": lambda text: text.partition("\n")[2],
    "a blank title": lambda text: "\n" + text.partition("\n")[2],
    "a title like a keyword": lambda text: "SLAB\n" + text.partition("\n")[2],
    "a title in Latin-1": lambda text: f"4.88 Å {text}".encode("latin-1"),
    "no last line end": str.strip,
    "remarks": lambda text: re.sub(r"(?m)(?<=\d)$", "  as in ref. 3", text),
    "comments": lambda text: text.replace("\nEND", " ! so far\n# now\nEND"),
    "commas between numbers": lambda text: re.sub(r"(?<=\d) (?=[-\d])", ", ", text),
    "decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text),
    "Fortran's numbers": lambda text: text.replace("0.5 0.5 0.5", "3*.5D+00").replace("4.88", "+488.e-2"),
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return read_problem(saved(tmp_path_factory.mktemp("deck"), "a.d12", TEXT))


def assert_right_or_refused_with_a_line(path, whole):
    try:
        problem = read_problem(path)
    except InputError as error:
        assert re.search(r"line \d+", str(error)) and "\n" not in str(error)
        return False
    assert_same(problem, whole)
    assert problem.crystal.kinds.tolist() == whole.crystal.kinds.tolist()
    assert problem.crystal.potentials == whole.crystal.potentials
    return True


@pytest.mark.parametrize("change", CHANGES)
def test_a_deck_saved_another_way_means_the_same_under_any_name(change, whole, tmp_path):
    assert assert_right_or_refused_with_a_line(saved(tmp_path, "INPUT", CHANGES[change](TEXT)), whole)


def test_a_deck_cut_short_at_any_line_is_refused(whole, tmp_path):
    lines = TEXT.splitlines(keepends=True)
    for count in range(1, len(lines)):
        path = saved(tmp_path, "a.d12" if count < 2 else "INPUT", "".join(lines[:count]))
        assert not assert_right_or_refused_with_a_line(path, whole)


def test_a_wrong_count_is_refused(whole, tmp_path):
    for found in re.finditer(r"\*(\d)", MARKED):
        for count in {0, int(found[1]) - 1, int(found[1]) + 1, int(found[1]) + 2, 999, 10**12}:
            text = f"{MARKED[: found.start()]}{count}{MARKED[found.end() :]}".replace("*", "")
            assert not assert_right_or_refused_with_a_line(saved(tmp_path, "a.d12", text), whole)


@pytest.mark.parametrize("written", ["1/2 1/2 1/2", "0,5 0,5 0,5", "0.5 0.5", "0.5 0.5 O.5"])
def test_coordinates_that_could_be_misread_are_refused(written, tmp_path):
    with pytest.raises(InputError, match="line 8"):
        read_problem(saved(tmp_path, "a.d12", TEXT.replace("0.5 0.5 0.5", written)))


@pytest.mark.parametrize(
    "text",
    [
        "# XSF\nCRYSTAL\nPRIMVEC\n1 0 0\n",
        "slab\n1\n3 0 0\n0 3 0\n0 0 3\n",
        "1\ncrystal\n6 0 0 0\n",
        "1\nslab\nC 0 0 0\n",
    ],
)
def test_other_formats_that_start_alike_are_no_decks(text, tmp_path):
    assert not is_deck(saved(tmp_path, "structure", text))


WORDS = ["", "0", "1", "2", "-1", "3", "99", "230", "300", "0.5", "1e-320", "1e14", "1e999", "nan", "9" * 400]
WORDS += [
    "²",
    "٣",
    "1,5",
    "1/0",
    "9*",
    ".",
    "-",
    "\n",
    "\0",
    "END",
    "loop_",
    "'",
    "SP",
    "****",
    "SLAB",
    "INPUT",
]


def damaged(text, generator):
    lines = text.split("\n")
    for _ in range(generator.choice([1, 1, 2, 4])):
        place, kind = generator.randrange(len(lines)), generator.random()
        if kind < 0.6:
            words = lines[place].split() or [""]
            words[generator.randrange(len(words))] = generator.choice(WORDS)
            lines[place] = " ".join(words)
        elif kind < 0.75:
            lines[place] = ""
        else:
            lines.insert(place, generator.choice(lines if kind < 0.9 else OBEYED.split()))
    return "\n".join(lines)


def samples(folder):
    cut = (
        "CRYSTAL / 1 0 0 / P 42/M N M / 4.6 3 / 2 / 14 0 0 0 / 8 0.3 0.3 0 / SLABCUT / 1 1 0 / 2 3 / SUPERCON"
    )
    cut += " / 1 0 / 0 1 / FRACTION / ATOMDISP / 1 / 1 0 0 0.1 / FREQCALC / TEMPERAT / 2 1 9 / END"
    yield "a.d12", TEXT, {}
    yield "a.d12", deck(folder, cut, scf="GRIMME / 1 20 25 / 2 / 14 9 1.7 / 8 0.7 1.3").read_text(), {}
    for name in ("polyacetylene-in-rod-group-16", "hbn-in-a-centred-cell", "lih-on-rhombohedral-axes"):
        yield "a.d12", (DECKS / f"{name}.d12").read_text(), {}
    yield "a.gui", gui_text(read_problem(EXAMPLES / "hbn.toml").crystal), {"basis": "sto-3g"}
    yield "a.cif", (EXAMPLES / "LiH.cif").read_text(), {"basis": "sto-3g"}
    yield "basis", TEXT[TEXT.index("211 1") :], None
    yield (
        "basis",
        "Na S\n 9.0 0.3\n 0.4 0.7\nNa SP\n 0.1 1 1\nH S\n 0.3 1\nECP\nNa nelec 10\nNa ul\n2 1.0 -1\nEND",
        None,
    )
    yield "basis", "H 0\nS 2 1.0\n 3.0 0.3\n 0.4 0.7\n****\nNa 0\nSP 1 1.0\n 0.1 1 1\n****", None
    yield "basis", "H A-GTH\n1\n1 0 0 1 1\n0.3 1.0\nNa A-GTH\n1\n2 0 1 2 1 1\n2.0 0.3 0.2\n0.2 0.8 0.9", None


@pytest.mark.timeout(900)
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("trials", [40, pytest.param(800, marks=pytest.mark.slow)])
def test_random_damage_gives_no_traceback_and_no_hang(trials, tmp_path):
    chain = saved(tmp_path, "chain.toml", '[structure]\nlattice=[[5,0,0]]\natoms=[["Na",0,0,0],["H",2,0,0]]')
    generator, outcomes = random.Random(trials), set()
    for name, text, keywords in samples(tmp_path):
        for _ in range(trials):
            path = saved(tmp_path, name, damaged(text, generator))
            try:
                problem = (
                    read_problem(chain, basis=path) if keywords is None else read_problem(path, **keywords)
                )
            except InputError as error:
                assert 0 < len(str(error)) < 1000 and "\n" not in str(error)
                assert name != "a.d12" or re.search(r"line \d|not a text file", str(error)), error
                outcomes.add("refused")
            else:
                assert np.isfinite(problem.crystal.positions).all() and problem.crystal.measure > 0
                outcomes.add("read")
    assert outcomes == {"read", "refused"}
