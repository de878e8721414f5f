"""Example data: public files, checked against their checksums and read ready for use.

Files come from the folder named by the environment variable `LSREM_DATA` if it is set, and are
otherwise downloaded once into the user's cache. `credit(name)` says whom to cite.
"""

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from lsrem_jax.common.labels import listed
from lsrem_jax.errors import InputError
from lsrem_jax.reading.events import Events
from lsrem_jax.reading.reader import read_events
from lsrem_jax.tabular.sources import read_bytes
from lsrem_jax.tabular.table import read_table

__all__ = [
    "college_messages",
    "credit",
    "email",
    "firms",
    "football",
    "football_conferences",
    "journals",
    "path",
    "trade",
    "wikipedia",
    "workplace",
    "workplace_metadata",
]


class _File(NamedTuple):
    name: str
    sha256: str
    credit: str
    address: str | None = None


_HOST = "https://raw.githubusercontent.com/"
_SOCIOPATTERNS = "SocioPatterns/sociopatterns/c92d75db116825459a0428811422a9ce39acdc1e/assets/data/"
_WORKPLACE = "SocioPatterns; Génois et al., Network Science 3, 326 (2015). CC0."
_FILES = {
    "workplace": _File(
        "workplace_InVS_tij.dat.zip",
        "bf818f7e819864e134c90ed82f2cda6ca9d9548d43fe4d05002ac068c91258c0",
        _WORKPLACE,
        _SOCIOPATTERNS + "workplace_InVS_tij.dat.zip",
    ),
    "workplace_metadata": _File(
        "workplace_InVS_metadata.txt",
        "4a62b35fa54376b29425731e1a13e73138f09e3c8ff6b04823103e20a99af8f0",
        _WORKPLACE,
        _SOCIOPATTERNS + "workplace_InVS_metadata.txt",
    ),
    "email": _File(
        "ia-radoslaw-email.edges",
        "8c943071aa102bc14c14cb8f135308b499dd7f2c518c4d2b127fab614942dd1e",
        "Michalski, Palus and Kazienko, via Network Repository. No licence with this copy.",
        "franciscorichter/amorem/fcaf2877083101ca35042fce2ee0cb100e9da9d8/"
        "inst/extdata/radoslaw_email/ia-radoslaw-email.edges",
    ),
    "journals": _File(
        "crossrefs.csv",
        "f61210826a171a78a5792ba1e16fd6f2e2d6a9330526f3d4f437078ce9517b6a",
        "Fourcade, Ollion and Algan, Journal of Economic Perspectives (2015). No licence stated.",
        "UniLuFS2020-ReplicationSeminar/Replication-Paper-Ato-Dan-/"
        "ee5d4cc64e6dc47341e0cf16f207c14312b3b818/Data/crossrefs.csv",
    ),
    "firms": _File(
        "corporate_citation_network.json",
        "5523eb5cf53ce2964240f57cbf6e37e2979063fbbcee0d4f702a09944ae7665a",
        "Saerom Lee, PatentWorld (2026), from USPTO PatentsView. CC BY 4.0.",
        "romkhun/patentworld/207d4eb9614c5fe12db837b7902e2bedb6abfa6f/"
        "public/data/company/corporate_citation_network.json",
    ),
    "football": _File(
        "all_cfb_games_1924_2024.csv",
        "928de520a69cd6780e7875d4ff40d090d8cc4893f715e2397b5efd10ec506232",
        "Hume and Balzano, Learning on Graphs Conference (2024), from collegefootballdata.com. "
        "MIT.",
        "JacobH140/century-of-college-football/556abe21440047a22f9abb722fb9b58af1c01120/"
        "all_cfb_games_1924_2024.csv",
    ),
    "trade": _File(
        "trade.csv",
        "3f2cb3862c555874285b321af039a719f3e6cf49058528d20fc791954b610d77",
        "Yotov et al., An Advanced Guide to Trade Policy Analysis (2016), via R's tradepolicy. "
        "CC BY 4.0.",
    ),
    "college_messages": _File(
        "CollegeMsg.txt",
        "61c48411d84b3907f0ccc7468d47241a5e2a46a7234739e4379274a190293fe6",
        "Panzarasa, Opsahl and Carley, JASIST 60(5) (2009). No licence stated.",
    ),
    "wikipedia": _File(
        "wikipedia.csv",
        "b68d35966dd1c013bce7432184778eb6edb0766ad65cd66bb5ca7ed9876c81ab",
        "Kumar, Zhang and Leskovec, KDD (2019). No licence with this copy.",
        "TantalizingPotato/TE-Conv/b0806ccf5eaa13d31821b6f50b5c48c41f77b9b6/data/wikipedia.csv",
    ),
}


def workplace() -> Events:
    """Face-to-face contacts among 92 office workers over two weeks, in slices of 20 seconds.

    Contacts have no direction, so bin them with `to_network(directed=False)`.
    """
    return _events("workplace", columns="time,sender,receiver", time_unit="s")


def workplace_metadata() -> pd.DataFrame:
    """The columns `node` and `department` for the workplace contacts."""
    return read_table(path("workplace_metadata"), header=False, columns="node,department")


def email() -> Events:
    """E-mail among 167 employees of a manufacturing company in 2010; directed."""
    return _events("email", columns="sender,receiver,weight,time", time_unit="s", weight="weight")


def journals(exposure: bool = False) -> Events:
    """Yearly citations among seven economics journals, 1900 to 2010 and complete from 1950.

    With `exposure`, a journal's total references in a year are its exposure as a sender.
    """
    return _events("journals", exposure="TOTAL_REFS" if exposure else None, time_unit="Y")


def firms() -> Events:
    """US patent citations among 30 firms by decade; directed. Counts under 5 were dropped."""
    return _events("firms", time_unit="Y")


def football() -> Events:
    """Games among 787 US college football teams, 1924 to 2024.

    Games have no direction, so bin them with `to_network(directed=False)`. A game's time is the
    year of its season, which runs from July.
    """
    roles: Any = {"sender": "Team1", "receiver": "Team2", "time": "season", "weight": False}
    return _credited("football", read_events(_games(), **roles, time_unit="Y", split=False))


def football_conferences() -> pd.DataFrame:
    """The columns `season`, `node` and `conference`, wherever the file names a conference."""
    games, names = _games(), ["season", "node", "conference"]
    sides = (games[["season", f"Team{k}", f"Conf{k}"]].set_axis(names, axis=1) for k in (1, 2))
    return pd.DataFrame(pd.concat(sides).dropna().groupby(names[:2]).first()).reset_index()


def _games() -> pd.DataFrame:
    games = pd.read_csv(path("football"))
    day = pd.to_datetime(games["timestamp"], unit="s").dt
    return games.drop(columns="timestamp").assign(season=day.year - (day.month < 7))


def trade() -> Events:
    """Yearly trade among 69 countries, 1986 to 2006; directed. Only from `LSREM_DATA`.

    The file at `path("trade")` holds the dyad covariates too.
    """
    return _events("trade", time_unit="Y")


def college_messages() -> Events:
    """Messages among 1,899 students in 2004; directed. Only from `LSREM_DATA`."""
    return _events("college_messages", time_unit="s")


def wikipedia() -> Events:
    """A month of edits by 8,227 editors to 1,000 pages, in seconds from the first; two-mode."""
    return _events("wikipedia", two_mode=True, time_unit="s", weight=False)


def credit(name: str) -> str:
    """Whom to cite for a data set, and its licence."""
    return _file(name).credit


def path(name: str) -> Path:
    """The path of a data set's file, after verifying its checksum. `name` is such as "email"."""
    file = _file(name)
    if folder := os.environ.get("LSREM_DATA"):
        return _local(file, Path(folder).expanduser())
    if file.address is None:
        raise InputError(
            f"The {name} data have no public copy to download. Set LSREM_DATA to a folder that "
            f"holds {file.name}.gz. Source: {file.credit}"
        )
    return _downloaded(file, _HOST + file.address)


def _file(name: str) -> _File:
    name = "football" if name == "football_conferences" else name
    if name not in _FILES:
        raise InputError(f"There is no data set {name!r}, only {listed(_FILES)}.")
    return _FILES[name]


def _events(name: str, **options: Any) -> Events:
    return _credited(name, read_events(path(name), **options))


def _credited(name: str, events: Events) -> Events:
    return replace(events, _assumed=(f"Data: {credit(name)}", *events._assumed))


def _local(file: _File, folder: Path) -> Path:
    plain, packed = folder / file.name, folder / f"{file.name}.gz"
    found = plain if plain.is_file() else packed
    if not found.is_file():
        raise InputError(f"LSREM_DATA is {folder}, which has no {file.name} or {packed.name}.")
    contents = plain.read_bytes() if found == plain else read_bytes(packed)
    if hashlib.sha256(contents).hexdigest() != file.sha256:
        raise InputError(
            f"{found} is not the published file: its checksum differs. Fetch it again, or read "
            "your version with read_events."
        )
    return found


def _downloaded(file: _File, url: str) -> Path:
    import platformdirs
    import pooch

    cache = platformdirs.user_cache_path("lsrem-jax") / "datasets"
    try:
        return Path(str(pooch.retrieve(url, f"sha256:{file.sha256}", file.name, cache)))
    except (OSError, ValueError) as error:
        cause = "its checksum differs" if "SHA256" in str(error) else str(error)
        raise InputError(
            f"{file.name} could not be downloaded from {url}: {cause}. Put a copy in a folder, "
            "and set LSREM_DATA to that folder."
        ) from None
