import numpy as np
import pytest

from geograd.files.text.angles import read_angles, read_vectors

ANGLES = [-60.5, 0, 1.25, 90]
VECTORS = np.array([[0, -1.5, 0.25, 2e-5, 1, 0], [1, 0.5, -3, 0, 0, 1000.5]])


def write(tmp_path, content, name="table.txt"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize(
    "content",
    [
        *("-60.5\n0\n1.25\n90\n".encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        "Winkel in ° für Probe 7\r\n\r\n-60.5\r\n0\r\n1.25\r\n90".encode("cp1252"),
        "# scan 12\r-60.5\r\r0 # upright\r1.25\r90\r\x1a",
        "angle\n-60,5\n0\n1,25\n90\n",
        '"angle"\n"-60,5"\n"0"\n"1,25"\n"90"\n',
        "−60.5°\n0°\n1.25°\n9e1°\n",
        "360 views\n-60.5\n０\n１.２５\n90",
        "-60.5, 0, 1.25, 90",
        "-60,5;0;1,25;90",
        "-60,5\t0\t1,25\t90",
        "view,angle\n0,-60.5\n1,0\n2,1.25\n3,90\n",
        "sep=;\nview;angle;\n1;-60,5;\n2;0;\n;;\n3;1,25;\n4;90;\n",
        "  -60.5,\n  0,\n  1.25,\n  90,\n",
    ],
)
def test_angles_as_people_save_them(tmp_path, content):
    np.testing.assert_allclose(read_angles(write(tmp_path, content), None), np.radians(ANGLES))


@pytest.mark.parametrize(
    ("separator", "mark"),
    [(" ", "."), (",", "."), (", ", "."), ("\t", "."), (";", "."), (";", ","), ("\t", ","), ("  ", ",")],
)
def test_vectors_as_people_save_them(tmp_path, separator, mark):
    lines = [separator.join(str(number).replace(".", mark) for number in row) for row in VECTORS]
    path = write(tmp_path, "\n".join(["My scan", separator.join("abcdef"), *lines, ""]))
    np.testing.assert_array_equal(read_vectors(path).numbers, VECTORS)


@pytest.mark.parametrize(
    ("content", "name", "unit", "last"),
    [
        ("0\n3.1", "a.txt", None, 3.1),
        ("0\n20", "a.txt", "rad", 20),
        ("angle (rad)\n0\n20", "a.txt", None, 20),
        ("theta_deg\n0\n3", "a.txt", None, np.radians(3)),
        ("0\n3", "a.rawtlt", None, np.radians(3)),
    ],
)
def test_the_unit_of_angles(tmp_path, content, name, unit, last):
    assert read_angles(write(tmp_path, content, name), unit)[-1] == pytest.approx(last)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n".join(map(str, np.linspace(0, 20 * np.pi, 900))), "could be degrees or radians"),
        ("0\n12.6", "could be degrees or radians"),
        ("0,25\n1,75\n2,25\n", "may be a decimal mark or a separator"),
        ("0\n90\nninety\n", "line 3 has 'ninety'"),
        ("0\n90\nnan\n", "line 3 has 'nan'"),
        ("0.5\n1,5\n90\n", "should hold one angle per line"),
        ("5 7 9\n8 7 9\n", "3 numbers on each line"),
        ("angle\nNaN\n90\n180\n", "line 2 has 'NaN'"),
        ("title\n", "no line of numbers"),
        ("0\n90\n".encode("utf-16")[:-1], "cut off"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_angles(write(tmp_path, content), None)
