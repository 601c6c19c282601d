"""Tables with no positions are read, to be joined to others or fitted without a field."""

import pandas as pd
import pytest

import qlbayes as qb
from qlbayes.data.dataset import has_positions, select

FORMS = {
    "plain": "area,cases,rate\nSkye,9,1.5\nBanff,39,2.5\n",
    "semicolons": "area;cases;rate\nSkye;9;1,5\nBanff;39;2,5\n",
    "title": "Lip cancer, 1975\narea,cases,rate\nSkye,9,1.5\nBanff,39,2.5\n",
    "padded title": "Lip cancer,,\nYear:,1975,\n,,\narea,cases,rate\nSkye,9,1.5\nBanff,39,2.5\n",
    "comment": "# by area, sex, age, year\narea,cases,rate\nSkye,9,1.5\nBanff,39,2.5\n",
    "write.csv": '"","area","cases","rate"\n"1","Skye",9,1.5\n"2","Banff",39,2.5\n',
    "write.table": '"area" "cases" "rate"\n"1" "Skye" 9 1.5\n"2" "Banff" 39 2.5\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_without_coordinates_is_read(tmp_path, form):
    (tmp_path / "cases.csv").write_text(FORMS[form])
    table = qb.read(tmp_path / "cases.csv").to_dataframe()
    assert table.to_dict("list") == {
        "area": ["Skye", "Banff"],
        "cases": [9, 39],
        "rate": [1.5, 2.5],
    }


def test_a_table_without_a_header_is_refused(tmp_path):
    (tmp_path / "cases.csv").write_text("3,9,1.5\n4,39,2.5\n")
    with pytest.raises(qb.DataError, match="no header"):
        qb.read(tmp_path / "cases.csv")


def test_rows_without_positions_are_selected_in_their_own_order():
    frame = pd.DataFrame({"cases": [9, 39, 11], "rate": [1.5, 2.5, 0.5]})
    for data in (frame, qb.from_frame(frame)):
        assert not has_positions(data, None)
        rows = select(data, None, ["cases"], located=False)
        assert rows.coords == ()
        assert rows.table["cases"].tolist() == [9, 39, 11]
    assert has_positions(qb.from_frame(frame, coords=("cases", "rate")), None)
