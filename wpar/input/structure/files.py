"""Structure files in the formats that ASE reads, and ASE's `Atoms`."""

import importlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wpar.errors import InputError
from wpar.input import limits
from wpar.input.elements import SYMBOLS, find_element
from wpar.input.structure.cif import read_cif
from wpar.input.structure.geometry import build_crystal, check_occupancy
from wpar.input.structure.gui import is_gui, read_gui
from wpar.input.structure.moments import collinear
from wpar.input.text import checked_size, decoded, located, nearest, number, plain, read_bytes, shown
from wpar.model.crystal import Crystal

_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_COMMENT_LINE = {"vasp": 0, "xyz": 1, "extxyz": 1}


def crystal_of_atoms(atoms: Any) -> Crystal:
    """The lattice rows are those that `atoms.pbc` marks as periodic."""
    limits.enforce(len(atoms), limits.ATOMS, "atoms")
    occupancies = atoms.arrays.get("occupancy", np.ones(len(atoms)))
    sites = [
        (f"{n + 1} ({atom.symbol})", x) for n, (atom, x) in enumerate(zip(atoms, occupancies, strict=True))
    ]
    if isinstance(shared := atoms.info.get("occupancy"), dict):
        sites += [(symbol, x) for site in shared.values() for symbol, x in site.items()]
    for label, occupancy in sites:
        with located(f"site {label}"):
            check_occupancy(1.0 if isinstance(occupancy, str) else occupancy)
    if abs(charge := atoms.get_initial_charges().sum()) > 0.5:
        raise InputError(f"the atoms' charges sum to {charge:g}; the cell must be neutral")
    crystal = build_crystal(atoms.cell.array[atoms.pbc], atoms.numbers, atoms.positions)
    return replace(crystal, moments=collinear(atoms.get_initial_magnetic_moments()))


def read_structure(path: Path, kind: str | None) -> Crystal:
    """`kind` is ASE's name for the format; None takes it from the file's name and content."""
    with located(path):
        content, name = read_bytes(path, limits.DATA_BYTES), path.name
        if path.suffix.lower() in _COMPRESSORS:
            content, name = _decompressed(content, path.suffix.lower()), path.stem
        kind = kind and kind.lower()
        if kind == "cif" or (kind is None and name.lower().endswith(".cif")):
            return read_cif(plain(decoded(content)))
        if kind in ("gui", "crystal") or (kind is None and is_gui(name)):
            return read_gui(decoded(content)).crystal()
        with tempfile.TemporaryDirectory(prefix="wpar-") as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read_with_ase(path, content, Path(folder) / name, kind)


def _decompressed(content: bytes, suffix: str) -> bytes:
    try:
        with importlib.import_module(_COMPRESSORS[suffix]).open(io.BytesIO(content)) as stream:
            unpacked = stream.read(limits.DATA_BYTES + 1)
    except Exception as error:  # each compressor has exceptions of its own
        raise InputError(f"cannot be decompressed: {error}") from None
    return checked_size(unpacked, limits.DATA_BYTES)


def _read_with_ase(path: Path, content: bytes, copy: Path, kind: str | None) -> Crystal:
    """ASE reads `copy`, which holds the content as clean UTF-8."""
    import ase.io
    from ase.io.formats import filetype, ioformats

    if kind is not None and kind not in ioformats:
        raise InputError(f"ASE knows no format {shown(kind)}{nearest(kind, ioformats)}")
    try:
        text = plain(decoded(content))
    except InputError:
        text = None
    copy.write_bytes(content if text is None else text.encode())
    try:
        kind = kind or ("vasp" if re.search("(?i)poscar|contcar", copy.name) else filetype(str(copy)))
        binary = ioformats[kind].isbinary
    except Exception:
        raise InputError("the format is not recognised; name it with structure.format") from None
    if kind == "cif":
        return read_cif(plain(decoded(content)))
    failures = []
    for version in [content] if text is None or binary else _versions(text, kind):
        copy.write_bytes(version)
        # Some readers look at neighbouring files, such as POTCAR.
        untouched = version == content and copy.name == path.name and path.is_file()
        name = str(path.absolute() if untouched else copy)
        try:
            atoms = ase.io.read(name, format=kind, parallel=False, do_not_split_by_at_sign=True)
        except Exception as error:  # ASE's readers fail on bad text in every possible way
            failures.append(" ".join(f"{type(error).__name__}: {error}".split())[:200])
        else:
            return crystal_of_atoms(atoms)
    raise InputError(f"ASE cannot read this as {kind} ({failures[0]})")


def _tidy_word(match: re.Match[str]) -> str:
    word = match[0]
    return word.replace(",", ".").lower().replace("d", "e") if number(word) is not None else word


def _versions(text: str, kind: str) -> Iterator[bytes]:
    """The text with numbers and symbols as ASE wants them; then that without its blank lines."""
    if kind not in ("json", "cjson", "vasp-xml", "xsd", "xtd", "exciting"):
        text = re.sub(r'[^\s"=]+', _tidy_word, text)
    if kind not in _COMMENT_LINE:
        yield text.encode()
        yield re.sub(r"(?m)^[ \t]*\n", "", text).encode()
        return
    text = re.sub(
        r"(?<!\S)[A-Za-z]{1,2}(?!\S)", lambda m: SYMBOLS[z] if (z := find_element(m[0])) else m[0], text
    )
    if kind != "vasp":
        text = _tidy_xyz(text.lstrip())
    yield text.encode()
    lines = [line for line in text.split("\n") if line.strip()]
    yield "\n".join([*lines, ""]).encode()
    lines.insert(_COMMENT_LINE[kind], "")
    yield "\n".join([*lines, ""]).encode()


def _tidy_xyz(text: str) -> str:
    """ASE passes over PBC= in silence, which would make a crystal of a slab."""
    if count := re.match(r"\d{1,18}\b", text):
        limits.enforce(int(count[0]), limits.ATOMS, "atoms")
    text = re.sub(r"(?i)\blattice(?=\s*=)", "Lattice", text)
    text = re.sub(r'(?i)\bpbc\s*=\s*"([^"\n]*)"', lambda m: f'pbc="{_flags(m[1])}"', text)
    return re.sub(r"(?i)\bproperties=(\S+)", lambda m: f"Properties={_columns(m[1])}", text)


def _flags(words: str) -> str:
    return " ".join("T" if word[0] in "tT1" else "F" for word in re.findall(r"\w+", words))


def _columns(words: str) -> str:
    return re.sub(r"(?<![^:])[a-z](?=:)", lambda m: m[0].upper(), words.lower())
