"""Files that are no table, recognised by their first bytes, and the code that reads each."""

import contextlib
import io
import re
import zipfile
from typing import NamedTuple


class Format(NamedTuple):
    """A format, the pattern of its start, and two lines of Python in which `{path}` stands for the file."""

    name: str
    start: bytes
    imports: str
    reads: str


def _compressed(name: str, start: bytes, module: str) -> Format:
    reads = f'pathlib.Path("unpacked.txt").write_bytes({module}.open({{path}}).read())  # then read that file'
    return Format(f"compressed with {name}", start, f"import {module}, pathlib", reads)


def _network(name: str, start: bytes, reader: str) -> Format:
    return Format(name, start, "import networkx", f"topology = lt.graph(networkx.{reader}({{path}}))")


_HDF5 = rb"\x89HDF\r\n\x1a\n"
_XML = rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<"
_FORMATS = (
    Format("a MATLAB 7.3 mat file", rb"MATLAB 7\.3 MAT", "import h5py", "arrays = h5py.File({path})"),
    Format(
        "a MATLAB mat file", rb"MATLAB \d\.\d MAT", "import scipy.io", "arrays = scipy.io.loadmat({path})"
    ),
    Format(
        "a run of this package", _HDF5 + rb".*lattice_format", "import lattice as lt", "run = lt.load({path})"
    ),
    Format(
        "an NWB (Neurodata Without Borders) file",
        _HDF5 + rb".*(nwb_version|NWBFile)",
        "import pynwb",
        "recordings = pynwb.NWBHDF5IO({path}).read().acquisition",
    ),
    Format("an HDF5 file, as NWB and netCDF4 are", _HDF5, "import h5py", "arrays = h5py.File({path})"),
    Format("a netCDF file", rb"CDF[\x01\x02\x05]", "import xarray", "arrays = xarray.open_dataset({path})"),
    Format(
        "an Axon binary file (ABF)", rb"ABF[ 2].{0,8}\x00", "import pyabf", "samples = pyabf.ABF({path}).data"
    ),
    Format(
        "a European Data Format (EDF) file",
        rb"0 {7}[^\n]{160}(\d\d\.\d\d\.\d\d){2}",
        "import mne",
        "samples = mne.io.read_raw_edf({path}).get_data()",
    ),
    Format(
        "a WAV file",
        rb"RIFF....WAVE",
        "import scipy.io.wavfile",
        "rate, samples = scipy.io.wavfile.read({path})",
    ),
    Format("a Parquet file", rb"PAR1\x15", "import pandas", "table = pandas.read_parquet({path})"),
    Format("a Feather file", rb"ARROW1\x00", "import pandas", "table = pandas.read_feather({path})"),
    Format(
        "a pickle, which can run any code when it is read",
        rb"\x80[\x02-\x05]",
        "import pickle",
        'content = pickle.load(open({path}, "rb"))  # only if you trust its author',
    ),
    Format(
        "an old (xls) or locked Excel workbook; save it as xlsx or CSV",
        rb"\xd0\xcf\x11\xe0",
        "import pandas",
        "table = pandas.read_excel({path})",
    ),
    Format(
        "an OpenDocument spreadsheet (ods); save it as xlsx or CSV",
        rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis",
        "import pandas",
        "table = pandas.read_excel({path})",
    ),
    _compressed("gzip", rb"\x1f\x8b", "gzip"),
    _compressed("bzip2 (bz2)", rb"BZh[1-9](1AY&SY|\x17rE8P)", "bz2"),
    _compressed("xz", rb"\xfd7zXZ\x00", "lzma"),
    _compressed("Zstandard", rb"\x28\xb5\x2f\xfd", "zstandard"),
    Format(
        "a tar archive",
        rb".{257}ustar[ \x00]",
        "import tarfile",
        'tarfile.open({path}).extractall("unpacked", filter="data")  # then read a file in that folder',
    ),
    _network("a GraphML file", _XML + rb"graphml", "read_graphml"),
    _network("a GEXF file", _XML + rb"gexf", "read_gexf"),
    _network("a GML file", rb"(Creator[^\n]*\n)?\s*graph\s*\[\s", "read_gml"),
    _network("a Pajek file", rb"(\*[Nn]etwork[^\n]*\n)?\*[Vv]ertices\s+\d", "read_pajek"),
    Format(
        "a Matrix Market file",
        rb"%%MatrixMarket",
        "import scipy.io",
        'topology = lt.graph(scipy.io.mmread({path}), rows="source")  # or rows="target"',
    ),
    Format(
        "a JSON file", rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', "import json", "content = json.load(open({path}))"
    ),
)
_NPZ = Format("a NumPy npz archive", b"", "import numpy as np", "arrays = dict(np.load({path}))")
_ZIP = Format(
    "a zip archive",
    b"",
    "import zipfile",
    'zipfile.ZipFile({path}).extractall("unpacked")  # then read a file in that folder',
)
HEAD_BYTES = 2**16  # as much of a file as `by_start` needs


def by_start(head: bytes, path: str) -> str | None:
    """What to tell the user of a file that starts so, or None if it may be a table."""
    found = next((known for known in _FORMATS if re.match(known.start, head, re.DOTALL)), None)
    return found and _advice(found, path)


def by_members(data: bytes, path: str) -> str | None:
    """The same for a zip archive, which is a table if it is a workbook."""
    with contextlib.suppress(Exception):  # the reader of workbooks reports a damaged archive
        names = zipfile.ZipFile(io.BytesIO(data)).namelist()
        if not any(name.startswith("xl/") for name in names):
            return _advice(_NPZ if all(name.endswith(".npy") for name in names) else _ZIP, path)
    return None


def _advice(found: Format, path: str) -> str:
    reads = found.reads.format(path=repr(path))
    return f"it is {found.name}. These two lines read it:\n    {found.imports}\n    {reads}"
