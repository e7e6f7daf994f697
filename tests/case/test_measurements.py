import pytest

from meshtailor.case.load import load
from meshtailor.case.measurements import read_measurements
from meshtailor.errors import InputError

ROWS = [[1020.5, -3.0, 1e-6], [50.0, 7.25, 3e-5]]
PLAIN = "x,y,value\n1020.5,-3,1e-6\n50,7.25,0.00003\n"


def read(tmp_path, content, dim=2):
    (tmp_path / "wells.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_measurements(tmp_path / "wells.csv", dim)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("\n", "\r"),
        PLAIN.partition("\n")[2],
        "sep=;\nX;Y;K\n1.020,5;-3;1,00E-06\n;;\n50;7,25;0,00003\n",
        'x,y,k\n"1020,5",-3,"0,000001"\n50,"7,25",3e-5',
        '"x","y","k"\n"1,020.5","-3","1e-6"\n\n"50","7.25","3e-5"\n',
        "# x y k\n  1020,5   −3  1d-6\n# moved\n50 7,25 3e-5\n",
        "Survey,2024\n\nwell,K (m/s),y [m],x [m],\n-,m/s,m,m\nBH 1,1e-6,-3,1020.5,\nBH 2,3e-5,7.25,50,\n",
        ",x,y,z,k\n0,1020.5,-3,9,1e-6\n1,50,7.25,9,3e-5\n",
        "Nr;Länge;Höhe;Wert\n1;1\u00a0020,5;-3;1e-6\n2;50;7,25;3e-5\n".encode("cp1252"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;k\n1.234;2;3\n", "line 2: '1.234' is ambiguous"),
        ("x;y;k\n1,234;2;3\n", "line 2: '1,234' is ambiguous"),
        ("1,5;2;3\n1.5;2;1.250\n", "line 2: '1.250' is ambiguous"),
        ("1,2,3\n#DIV/0!,2,3\n", "line 2: column 1 has '#DIV/0!'"),
        ("A,1,2,3\nTotal,1,2,3\n", "line 2: 'Total' is no measurement"),
        ("x,y,k\n1,2,3\n1,5,2,3\n", "line 3 has more columns"),
        ("1,2,3\n1,5,2,3\n", "line 2 has 4 numbers"),
        ("1,,3\n1,2,3\n", "line 1: column 2 is empty"),
        ("x,y,k\n1,2,n/a\n1,2,3\n", "line 2: column 3 has 'n/a'"),
        ("x,y,k\n1,2,-5.2\n", "line 2: the value -5.2 is not positive"),
        ("x,y,log10(K)\n1,2,3\n", "holds logarithms"),
        ("id,x,k\n1,2,3\n", "not clear which"),
        ("x,y,head,porosity\n1,2,3,4\n", "not clear which"),
        ("x,k\n1,2\n", "no line with the 3 numbers"),
        (b"PK\x03\x04", "save its sheet as CSV"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"random.measured: .*wells.csv: .*{message}"):
        read(tmp_path, content)


def test_the_resolved_case_holds_the_rows(tmp_path):
    assert read(tmp_path, "0,5 2,5\n", dim=1) == [[0.5, 2.5]]
    (tmp_path / "case.toml").write_text(
        "mesh.interval = [0, 1]\ndiffusion = {}\nsampling.samples = 2\n"
        'random = { log_variance = 1, length = 1, measured = ".\\wells.csv" }'
    )
    resolved = load(tmp_path / "case.toml").resolved()
    assert resolved["random"]["measured"] == [[0.5, 2.5]]
    assert load(resolved).resolved() == resolved
