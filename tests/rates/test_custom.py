from pathlib import Path

import numpy as np
import pytest

import ddiff

Q = np.array([[-1.5, 0.25, 2.0], [0.5, -0.25, 1.0], [1.0, 0.0, -3.0]])


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,0.25,2\n0.5,-0.25,1\n1,0,-3",
        "0,0.25,2\r\n0.5,0,1\r\n\r\n1,0,0\r\n",
        "My rates\n\nA;B;C\n-1,5;0,25;2\n0,5;-0,25;1\n1;0;-3\n;;\n",
        "0,1,2\n-1.5,0.25,2\n0.5,-0.25,1\n1,0,-3",
        ",0,1,2\n0,-1.5,0.25,2\n1,0.5,-0.25,1\n2,1,0,-3",
        "to,0,1,2\n0,-1.5,0.25,2\n1,0.5,-0.25,1\n2,1,0,-3",
        "to\ta\tb\tc\na\t-1.5\t0.25\t2\nb\t0.5\t-0.25\t1\nc\t1\t0\t-3",
        "# saved by numpy\n-1.5  0.25 2\n 0.5 -0.25 1\n 1    0   -3\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_as_people_save_it(text, encoding):
    Path("q.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(ddiff.Custom("q.csv").matrix(), Q)


def test_rows_that_sum_to_zero_are_transposed_with_a_notice(caplog):
    np.save("q.npy", Q.T)
    np.testing.assert_array_equal(ddiff.Custom("q.npy").matrix(), Q)
    assert "transpose" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n-2,0", r"Entry \[1, 0\].* -2"),
        ("0,1,1\n1,0,1", "square"),
        ("0,1,0\n1,0,0\n0,0,0", r"reducible: from states \[0, 1\] it never reaches states \[2\]"),
        ("-1,3\n2,-1", "Column 0"),
        ("0,1\nnan,0", r"Entry \[1, 0\]"),
        ("0,1,1\n1,x,1\n1,1,0", "line 2: 'x'"),
        ("0,1,1\n1,0\n1,1,0", "line 2: 2 entries"),
        ("just words", "no table"),
    ],
)
def test_a_bad_matrix_is_refused_with_its_cause(text, message):
    Path("q.csv").write_text(text)
    with pytest.raises(ddiff.DdiffError, match=message):
        ddiff.Custom("q.csv")
