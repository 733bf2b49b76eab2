"""Tables as statistical offices and weather services lay them out."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pis.data.settings import DataSettings
from pis.data.table import account, read_table
from tests.data.reading import advice, read, refusal
from tests.helpers import CASES

NAN = np.nan
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"


@pytest.mark.parametrize(
    "keys",
    [
        {"transpose": True, "columns": ["Cland"]},
        {"columns": ["Cland"]},
        {"where": {"Country/Region": "Cland"}},
    ],
)
def test_dates_across(keys):
    data = read("dates_across.csv", **keys)
    assert data.values[:, 0].tolist() == pd.read_csv(CASES / "dates_across.csv").iloc[2, 4:].tolist()
    assert data.columns == ["Cland"] and data.labels[0] == "3/1/21" and (np.diff(data.times) == 1).all()


@pytest.mark.parametrize(
    "keys", [{"columns": ["Bland"]}, {"columns": ["BLA"]}, {"where": {"Country Code": "BLA"}}]
)
def test_years_across(keys):
    data = read("years_across.csv", **keys)
    assert data.values[:2, 0].tolist() == [19.86, 21.24] and data.labels[:2] == ["1990", "1991"]
    assert data.time_unit == "years"


@pytest.mark.parametrize("keys", [{"columns": ["AA"]}, {"columns": ["Q,IDX,AA"]}, {"where": {"geo": "AA"}}])
def test_quarters_with_flags(keys):
    data = read("quarters_flags.tsv", **keys)
    assert "40 rows" in account(data) and "1 missing" in account(data) and "ignored (p)" in account(data)
    assert data.values[-2:, 0].tolist() == [98.0, 97.3] and (np.diff(data.times) == 3).all()


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("file", "rows"), [("dates_across.csv", 30), ("quarters_flags.tsv", 40)])
def test_the_advice_picks_a_series(file, rows, transpose):
    keys = advice(refusal(file, transpose=transpose))[0]
    assert read(file, transpose=transpose, **keys).values.shape == (rows, 1)


@pytest.mark.parametrize(
    "text",
    [
        "Series,Country,2001 [YR2001],2002 [YR2002],2003 [YR2003]\nGDP,Aland,1.5,..,3\n,,,,\nLast Updated: 2024,,,,\n",
        "Area Code,Area,Y2001,Y2002,Y2003\n4,Aland,1.5,,3\n",
        "unit,geo\\time\t2003 \t2002 \t2001 \nPC,AL\t3 ep\t: c\t1.5 b\n",
        "Land;2001;2002;2003;Summe\nAland;1,5;...;3;4,5\n",
        "TIME,2001,,2002,,2003,\nGEO (Labels),,,,,,\nAland,1.5,b,:,,3,p\n\nSpecial value,,\n:,not available,\n",
        "Area,Y2001,Y2001F,Y2002,Y2002F,Y2003,Y2003F\nAland,1.5,A,,M,3,E\n",
        "2001,2002,2003\n1.5,NA,3*\n",
        "2001 2002 2003\nAland 1.5 NA 3\n",
    ],
)
def test_years_as_offices_write_them(text):
    data = read(text)
    np.testing.assert_array_equal(data.values[:, 0], [1.5, NAN, 3])
    assert data.labels == ["2001", "2002", "2003"]


def test_workbooks_and_frames_with_dates_across():
    frame = pd.read_csv(CASES / "dates_across.csv")
    right = read("dates_across.csv", columns=["Cland"]).values
    book = openpyxl.Workbook()
    book.active.append([*frame.columns[:4], *pd.to_datetime(frame.columns[4:], format="%m/%d/%y")])
    for row in frame.fillna("").to_numpy().tolist():
        book.active.append(row)
    book.save("wide.xlsx")
    for source in ({"table": frame}, {"path": "wide.xlsx"}):
        data = read_table(DataSettings(**source, transpose=True, columns=["Cland"]), ["y1"])
        np.testing.assert_array_equal(data.values, right)


def test_periods_stay_the_variables_where_they_can_be():
    text = "unit,2024-01-01,2024-01-02,2024-01-03\na,1,2,3\nb,4,5,7\n"
    for expected in (None, ["y1", "y2", "y3"]):
        assert read(text, expected).values.tolist() == [[1, 2, 3], [4, 5, 7]]
    assert read(text, columns=["2024-01-02"]).values.tolist() == [[2], [5]]
    assert read("year_by_month.csv", columns=["Feb"]).values[:2, 0].tolist() == [12.26, 12.2]
    near_2000 = "2001,2002,2003\n1999,2004,2001\n2000,1998,2007\n"
    assert read(near_2000, ["y1", "y2", "y3"]).values.shape == (3, 3)


def test_a_year_to_a_row():
    data = read("year_by_month.csv")
    assert (
        data.values[:, 0].tolist()
        == pd.read_csv(CASES / "year_by_month.csv").to_numpy()[:, 1:].ravel().tolist()
    )
    assert (data.labels[0], data.labels[-1], data.time_unit) == ("2011-01", "2020-12", "months")


@pytest.mark.parametrize("header", [MONTHS, MONTHS.upper(), ",".join(map(str, range(1, 13)))])
def test_yearly_totals_and_months_to_come_are_left_out(header):
    text = f"Land-Ocean\nYear,{header},J-D\n2024,.1,.2{',***' * 11}\n2023,{'1.5,' * 11}-.5,9\n"
    data = read(text)
    assert data.values[:, 0].tolist() == [1.5] * 11 + [-0.5, 0.1, 0.2] and data.labels[-1] == "2024-02"


def test_quarters_of_several_places_and_years_that_start_in_autumn():
    text = "place,year,Q1,Q2,Q3,Q4\n" + "".join(
        f"{place},{year},{k}1,{k}2.5,{k}3,{k}4\n"
        for k, place in ((1, "a"), (9, "b"))
        for year in (2020, 2021)
    )
    data = read(text, **advice(refusal(text))[0])
    assert data.values[:, 0].tolist() == [11, 12.5, 13, 14] * 2 and data.labels[-1] == "2021-Q4"
    assert "start with Oct" in refusal(f"Year,{MONTHS[36:]},{MONTHS[:35]}\n2020{',1.5' * 12}\n")


def test_a_gauges_number_is_no_measurement():
    for expected in (None, ["y1"]):
        data = read("gauge.rdb", expected)
        assert data.values.shape == (60, 1) and data.values[0, 0] == 310
    noaa = "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,TMAX\n" + "".join(
        f"72503,2024-01-0{day},40.7,-73.9,3.4,{day}.5\n" for day in (1, 2, 3)
    )
    assert read(noaa).columns == ["TMAX"]


@pytest.mark.parametrize(
    "second",
    ["string,datetime,float,float", "<chr>,<dttm>,<dbl>,<dbl>", "name,UTC,degrees_east,degrees_north"],
)
def test_types_or_units_under_the_header(second):
    text = f"ship,when,lon,lat\n{second}\nA,2024-01-01,13.5,52.5\nA,2024-01-02,13.6,52.6\n"
    data = read(text, None)
    assert data.columns == ["lon", "lat"] and len(data.values) == 2


def test_flags_in_a_long_table():
    text = "t,y\n1,1.5 b\n2,2.5 e\n3,: c\n4,4\n5,5 p\n"
    np.testing.assert_array_equal(read(text).values[:, 0], [1.5, 2.5, NAN, 4, 5])
    assert "'2 k' is not a number" in refusal("t,y\n1,900\n2,2 k\n3,950\n")


@pytest.mark.parametrize(
    ("text", "gap"),
    [
        ("series_id,year,period,value\nA,2023,M11,1.5\nA,2023,M12,2.5\nA,2024,M01,3.5\n", 1),
        ("year,period,value\n2023,Q03,1.5\n2023,Q04,2.5\n2024,Q01,3.5\n", 3),
        ("month,value\n43101,1.5\n43132,2.5\n43160,3.5\n", 1),
    ],
)
def test_coded_months(text, gap):
    data = read(text)
    assert data.time_unit == "months" and np.diff(data.times).tolist() == [gap, gap]


def test_a_first_date_without_a_value_is_a_row():
    data = read("month,y\n2024-01-01\n2024-02-01,2.5\n2024-03-01,3.5\n")
    assert data.columns == ["y"] and len(data.values) == 3


@pytest.mark.parametrize(
    ("header", "gap"), [("Q4 2019,Q1 2020,Q2 2020", 3), ("2019 DEC,2020 JAN,2020 FEB", 1)]
)
def test_periods_in_words(header, gap):
    assert np.diff(read(f"item,{header}\nsales,1,2,4\n").times).tolist() == [gap, gap]


def test_a_year_to_a_column_or_to_a_row_without_names():
    table = pd.read_csv(CASES / "year_by_month.csv", index_col=0)
    assert read(table.T.to_csv()).values[:, 0].tolist() == table.to_numpy().ravel().tolist()
    assert "add the header Year, Jan" in refusal(table.to_csv(header=False))


def test_two_gauges_in_one_download():
    text = "".join(
        f"agency_cd\tsite_no\tdatetime\t{site}1_00060_00003\n5s\t15s\t20d\t14n\n"
        + "".join(f"USGS\t0164650{site}\t2024-01-0{day}\t{300 * site + day}\n" for day in range(1, 8))
        for site in (1, 2)
    )
    assert read(text, **advice(refusal(text))[0]).values[:, 0].tolist() == list(range(301, 308))
    trailing = (CASES / "gauge.rdb").read_text().replace("\n", "\t\n")
    assert read(trailing).values.shape == (60, 1)
