"""A deck's Hamiltonian, as a value of method.xc."""

from dataclasses import dataclass, field

from wpar.input.deck.geometry import conventional_number
from wpar.input.deck.keywords import Fates, keyword_of
from wpar.input.elements import SYMBOLS
from wpar.input.records import Record

_EXCHANGES = {
    "LDA": "lda_x",
    "VBH": "lda_x",
    "BECKE": "gga_x_b88",
    "PBE": "gga_x_pbe",
    "PBESOL": "gga_x_pbe_sol",
    "PWGGA": "gga_x_pw91",
    "MPW91": "gga_x_mpw91",
    "SOGGA": "gga_x_sogga",
    "WCGGA": "gga_x_wc",
}
_CORRELATIONS = {
    "PZ": "lda_c_pz",
    "VWN": "lda_c_vwn",
    "VBH": "lda_c_vbh",
    "PWLSD": "lda_c_pw",
    "LYP": "gga_c_lyp",
    "P86": "gga_c_p86",
    "PBE": "gga_c_pbe",
    "PBESOL": "gga_c_pbe_sol",
    "PWGGA": "gga_c_pw91",
    "WL": "gga_c_wl",
    "B95": "mgga_c_bc95",
}
# Exchange, correlation, percent of Fock exchange, and the weights of the two gradient corrections.
Mixture = tuple[str, str, float, float, float]
_MIXTURES: dict[str, Mixture] = {
    "LDA": ("LDA", "", 0, 1, 1),
    "SVWN": ("LDA", "VWN", 0, 1, 1),
    "BLYP": ("BECKE", "LYP", 0, 1, 1),
    "PBEXC": ("PBE", "PBE", 0, 1, 1),
    "PBESOLXC": ("PBESOL", "PBESOL", 0, 1, 1),
    "SOGGAXC": ("SOGGA", "PBE", 0, 1, 1),
    "B3LYP": ("BECKE", "LYP", 20, 0.9, 0.81),
    "B3PW": ("BECKE", "PWGGA", 20, 0.9, 0.81),
    "PBE0": ("PBE", "PBE", 25, 1, 1),
    "PBE0-13": ("PBE", "PBE", 100 / 3, 1, 1),
    "PBESOL0": ("PBESOL", "PBESOL", 25, 1, 1),
    "WC1LYP": ("WCGGA", "LYP", 16, 1, 1),
    "PW1PW": ("PWGGA", "PWGGA", 20, 1, 1),
    "MPW1PW91": ("MPW91", "PWGGA", 25, 1, 1),
    "MPW1K": ("MPW91", "PWGGA", 42.8, 1, 1),
}
# A dispersion correction finds its parameters by these names.
_SHORT_NAMES = {
    _MIXTURES[keyword]: name
    for keyword, name in {
        "BLYP": "blyp",
        "PBEXC": "pbe",
        "PBESOLXC": "pbesol",
        "B3LYP": "b3lyp5",
        "PBE0": "pbe0",
        "PBESOL0": "pbesol0",
        "PW1PW": "pw1pw",
        "MPW1PW91": "mpw1pw91",
    }.items()
}
_WHOLE = {
    "HSE06": "hyb_gga_xc_hjs_pbe",
    "HSESOL": "hsesol",
    "B97-D3": "b97",
    "CAM-B3LYP": "camb3lyp",
    "M052X": "m05-2x",
    "M062X": "m06-2x",
    "M06L": "m06-l",
    "M06HF": "m06-hf",
    "MN15L": "mn15-l",
    "R2SCANH": "r2scanh",
    **{
        name.upper(): name
        for name in [
            "wb97",
            "wb97x",
            "b97h",
            "m05",
            "m06",
            "mn15",
            "revm06",
            "revm06l",
            "scan",
            "r2scan",
            "scan0",
            "r2scan0",
            "r2scan50",
            "b1b95",
            "mpw1b95",
            "mpw1b1k",
            "pw6b95",
            "pwb6k",
        ]
    },
}
_UNCERTAIN = (
    "HISS RSHXLDA SC-BLYP LC-WPBE LC-WPBESOL LC-WBLYP LC-BLYP LC-PBE LSRSH-PBE B97 B2PLYP B2GPPLYP MPW2PLYP"
)
D2_REACH_ANGSTROM = 15.0
_DAMPINGS = {2: "d2", 3: "d3", 4: "d3bj"}


def _name(mixture: Mixture) -> str:
    """The local correlation in a weighted one is VWN's, whatever its gradient correction was made for."""
    if mixture in _SHORT_NAMES:
        return _SHORT_NAMES[mixture]
    exchange, correlation, percent, gradient_x, gradient_c = mixture
    fock = percent / 100 if exchange else 1.0
    exchanges = [(fock, "hf"), ((1 - fock) * (1 - gradient_x), "lda_x")]
    exchanges += [((1 - fock) * gradient_x, _EXCHANGES[exchange])] if exchange else []
    correlations = (
        [(1 - gradient_c, "lda_c_vwn"), (gradient_c, _CORRELATIONS[correlation])] if correlation else []
    )
    sums = [
        " + ".join(
            name if weight == 1 else f"{weight:.10f}".rstrip("0") + f"*{name}"
            for weight, name in terms
            if weight
        )
        for terms in (exchanges, correlations)
    ]
    return "hf" if sums == ["hf", ""] else ", ".join(sums).strip()


@dataclass
class Method:
    xc: str = "hf"
    dispersion: str = ""
    parameters: dict[str, str] = field(default_factory=dict)  # of the dispersion, where the deck gives them
    unrestricted: Record | None = None
    codes: set[int] = field(default_factory=set)  # the atoms that GRIMME lists
    records: dict[str, Record] = field(default_factory=dict)  # of the functional and the dispersion

    @property
    def name(self) -> str:
        written = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return self.xc + f"-{self.dispersion}" * bool(self.dispersion) + f"({written})" * bool(written)

    @property
    def where(self) -> str:
        """For complaints about the functional or its dispersion correction."""
        found = self.records.get("dispersion correction") or self.records.get("functional")
        return found.where if found else ""

    def _note(self, what: str, record: Record) -> None:
        if what in self.records:
            raise record.error(f"line {self.records[what].place} has given the {what} already")
        self.records[what] = record

    def _by_keyword(self, record: Record) -> bool:
        """Whether the record names a whole functional."""
        name = record.keyword.removesuffix("-D3")
        name = {"PBE": "PBEXC", "PBE-D3": "PBEXC", "B97-D3": "B97-D3"}.get(record.keyword, name)
        if name in _UNCERTAIN.split() or record.keyword in ("WB97-D3", "WB97X-D3"):
            raise record.error("wpar lacks this functional, or CRYSTAL's parameters for it are not known")
        if name == "B1WC":
            raise record.error(
                "its correlation may be PBE or PWGGA; write it with EXCHANGE, CORRELAT and HYBRID"
            )
        if name in ("PBESOL", "SOGGA"):
            raise record.error(
                f"alone it may mean exchange only; for exchange and correlation write {name}XC"
            )
        if name not in _MIXTURES and name not in _WHOLE:
            return False
        if len(record.words) > 1:
            raise record.error("expected the name of a functional alone")
        self._note("functional", record)
        self.xc = _WHOLE.get(name) or _name(_MIXTURES[name])
        if record.keyword.endswith("-D3"):
            self._note("dispersion correction", record)
            # The Minnesota functionals have parameters for zero damping only.
            self.dispersion = "d3" if name.startswith(("M05", "M06")) else "d3bj"
        return True

    def read_dft(self, fates: Fates, start: Record) -> None:
        records, parts, weights = fates.records, dict[str, str](), dict[str, list[float]]()
        for record in records.block("DFT"):
            if (keyword := keyword_of(record)) in parts or keyword in weights:
                raise record.error("this keyword is given twice")
            if keyword == "SPIN":
                self.unrestricted = record
            elif keyword in ("EXCHANGE", "CORRELAT"):
                table = _EXCHANGES if keyword == "EXCHANGE" else _CORRELATIONS
                parts[keyword] = records.take(f"the functional of {keyword}").keyword
                if parts[keyword] not in table:
                    raise records.last.error(f"{keyword} takes {', '.join(table)}")
            elif keyword in ("HYBRID", "NONLOCAL"):
                size, top = (1, 100) if keyword == "HYBRID" else (2, 1)
                weights[keyword] = records.row(
                    size, wanted := f"{size} number(s) from 0 to {top} for {keyword}"
                )
                if not all(0 <= weight <= top for weight in weights[keyword]):
                    raise records.last.error(f"expected {wanted}")
                self.records[keyword] = record
            elif not self._by_keyword(record):
                fates.pass_over(keyword, record, "DFT", [*_MIXTURES, *_WHOLE])
        self._mix(start, parts, weights)

    def _mix(self, start: Record, parts: dict[str, str], weights: dict[str, list[float]]) -> None:
        for keyword in weights:
            if "EXCHANGE" not in parts or (keyword == "NONLOCAL" and len(parts) < 2):
                raise self.records[keyword].error("wpar takes it only with EXCHANGE and CORRELAT")
        if not parts:
            if "functional" not in self.records:
                raise start.error("the block names no functional")
            return
        self._note("functional", start)
        (percent,), (gradient_x, gradient_c) = weights.get("HYBRID", [0]), weights.get("NONLOCAL", [1, 1])
        exchange, correlation = parts.get("EXCHANGE", ""), parts.get("CORRELAT", "")
        if gradient_c != 1 and correlation not in ("LYP", "PWGGA", "VWN"):
            raise self.records["NONLOCAL"].error(f"the local part of {correlation} in CRYSTAL is not known")
        self.xc = _name((exchange, correlation, percent, gradient_x, gradient_c))

    def read_d3(self, fates: Fates, start: Record) -> None:
        """The block may refine a functional's -D3, and so comes after it."""
        if self.dispersion == "d2" or self.parameters:
            self._note("dispersion correction", start)
        self.records["dispersion correction"] = start
        self.dispersion = self.dispersion or "d3bj"
        for record in fates.records.block("DFTD3"):
            if (keyword := keyword_of(record)) == "VERSION":
                self.dispersion = _DAMPINGS[fates.records.count("the version of DFTD3", 4, 2)]
            elif keyword == "FUNC":
                self.records["FUNC"] = fates.records.take("the name of a functional")
            elif keyword == "ABC":
                self.parameters["s9"] = "1"
            elif keyword in ("S6", "S8", "A1", "A2", "RS6", "RS8"):
                self.parameters[keyword.lower()] = repr(*fates.records.row(1, f"the value of {keyword}"))
            else:
                fates.pass_over(keyword, record, "DFTD3")

    def read_d2(self, fates: Fates, start: Record) -> None:
        records = fates.records
        self._note("dispersion correction", start)
        s6, steepness, reach = records.row(3, "GRIMME's s6, steepness and cut-off")
        if reach < D2_REACH_ANGSTROM:
            raise records.last.error(
                f"wpar sums all pairs, and a cut-off below {D2_REACH_ANGSTROM:g} Å matters"
            )
        self.dispersion, self.parameters = "d2", {"s6": repr(s6), "d": repr(steepness)}
        for _ in range(records.count("the number of GRIMME's elements", 1000)):
            code, c6, radius = records.row(3, "an atomic number, C6 and a radius")
            if z := conventional_number(records.last, code) % 100:
                self.codes.add(round(code))
                if self.parameters.setdefault(SYMBOLS[z].lower(), pair := f"{c6!r}/{radius!r}") != pair:
                    raise records.last.error("wpar takes one C6 and one radius per element")

    def check_atoms(self, codes: set[int]) -> None:
        if self.codes and (lacking := {code % 100 for code in codes} - {code % 100 for code in self.codes}):
            raise self.records["dispersion correction"].error(f"it has no line for {SYMBOLS[min(lacking)]}")

    def check(self) -> None:
        """Once the deck is read."""
        if (record := self.records.get("FUNC")) and not self.parameters.keys() & {"a1", "rs6"}:
            name = record.keyword.replace("-", "")
            mixture = _MIXTURES.get(name) or _MIXTURES.get(f"{name}XC")
            if self.xc != (_name(mixture) if mixture else _WHOLE.get(name, name.lower())):
                raise record.error("wpar's D3 has the parameters of the deck's own functional, not FUNC's")
