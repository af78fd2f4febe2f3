"""Rows of totals are refused, and ordinary rows are not. In the tables here, `/` ends a row."""

import numpy as np
import pytest
from log_files import read

import jaxpa as pa

JOBS = "job,t/1,22/2,17/3,31/4,19/"
AGENTS = "who,t/Ida,22/Omar,17/Lin,31/Raj,19/"
CELLS = "cell,t/weld,22/weld,17/weld,31/{},70/drill,8/drill,13/{},21"
SPANS = "job,in,t/a,08:00:00,08:10:00/b,08:05:00,08:20:00/c,08:30:00,08:37:00/"
WELD = {"where": {"cell": "weld"}}

SUMMARIES = {
    "no label": (JOBS + ",89", 6, {}),
    "mean": (JOBS + ",22.25", 6, {}),
    "rounded mean": (JOBS + "Meðaltal,22", 6, {}),
    "maximum": (JOBS + "Hámark,31", 6, {}),
    "minimum": (JOBS + ",17", 6, {}),
    "count": (JOBS + "Fjöldi,4", 6, {}),
    "a stale total": (JOBS + "Summe:,70", 6, {}),
    "summed numbers": (JOBS + "10,89", 6, {}),
    "codes": ("job,t/J7,22/J12,17/J9,31/Hámark,31", 5, {}),
    "an unknown word": (AGENTS + "Samtals,89", 6, {}),
    "an unknown word for the mean": (AGENTS + "Meðaltal,22.25", 6, {}),
    "chinese": (AGENTS + "最大值,31", 6, {}),
    "max": (AGENTS + "Max,31", 6, {}),
    "max and min": (AGENTS + "Max,31/Min,17", 7, {}),
    "all": (AGENTS + "All staff,22", 6, {}),
    "several": (AGENTS + "Samtals,89/Meðaltal,22.25/Hámark,31", 6, {}),
    "one column": ("t/22/17/31/19/89", 6, {}),
    "one column, two summaries": ("t/22/17/31/19/89/22.25", 6, {}),
    "at the top": ("job,t/,89/1,22/2,17/3,31/4,19", 2, {}),
    "a label on the right": ("t,who/22,Ida/17,Omar/31,Lin/22,All", 5, {}),
    "rounded": ("job,t/1,2.26/2,1.71/3,3.14/,7.1", 5, {}),
    "of rounded times": (JOBS + ",90", 6, {}),
    "to the hundred": ("job,t/1,2261/2,1713/3,3140/,7100", 5, {}),
    "decimal commas": ("job;t/1;2,5/2;1,25/3;3/;6,75", 5, {}),
    "h:mm:ss": ("job,t/1,0:22:10/2,0:47:55/3,0:01:00/,1:11:05", 5, {"unit": "hours"}),
    "past a day": ("job,t/1,9:00:00/2,10:30:00/3,8:00:00/,3:30:00", 5, {}),
    "a weighted mean": ("who,calls,t/Ida,40,3.1/Omar,12,5.2/Lin,31,4.4/Raj,25,2.9/Teymi,108,3.66", 6, {}),
    "subtotals": (CELLS.format("weld alls", "drill alls"), 5, {}),
    "unmarked subtotals": (CELLS.format("weld", "drill"), 5, {}),
    "one subtotal left": ("job,t/1,22/2,17/3,31/,70/4,8/5,13", 5, {}),
    "subtotals above": ("job,t/weld,70/1,22/2,17/3,31/drill,21/4,8/5,13", 2, {}),
    "means of groups": ("job,t/1,22/2,17/,19.5/3,8/4,13/,10.5/5,9/6,30", 4, {}),
    "totals by label": ("job,cell,t/1,weld,22/2,drill,8/3,weld,17/4,drill,13/,weld,39/,drill,21", 6, {}),
    "where": ("cell,job,t/weld,1,22/drill,2,8/weld,3,17/weld,,39", 5, WELD),
    "start": ("job,in,t/1,3,10/2,8,21/3,30,34/,41,65", 5, {"start": "in"}),
    "first start, last end": (SPANS + ",08:00:00,08:37:00", 5, {"start": "in"}),
    "timestamps": ("job,t/1,3/2,8/3,30/Hámark,30", 5, {"timestamps": True}),
}
ORDINARY = {
    "counting": "t/1/2/3",
    "round numbers": "t/10/20/30/60",
    "a numbered sum": "job,t/1,5/2,5/3,10",
    "a longer one": JOBS + "5,89",
    "a ticket": "job,t/7714,22/7790,17/7731,31/7802,70",
    "a date": "day,t/2025-10-01,22/2025-10-03,17/2025-10-09,31/2025-10-10,70",
    "the mean": JOBS + "5,22.25",
    "the maximum": AGENTS + "Noor,31",
    "a whole mean": "t/20/24/17/27/22",
    "constant": "who,t/Ida,5/Omar,5/Lin,5/Max,5",
    "max": AGENTS + "Max,25",
    "max, the slowest": AGENTS + "Max,40",
    "max, the fastest": AGENTS + "Max,17",
    "max again": "who,t/Max,22/Ida,31/Lin,17/Max,31",
    "max, numbered": "job,who,t/1,Ida,22/2,Lin,31/3,Raj,17/4,Max,31",
    "a firm": AGENTS + "Total Fitness,25",
    "a lost number": JOBS + ",25",
    "no remark": "job,t,note/1,22,ok/2,31,ok/3,17,ok/4,31,",
    "a cycle": "t" + "/1/2/3" * 20,
}


@pytest.mark.parametrize(("table", "row", "options"), SUMMARIES.values(), ids=SUMMARIES)
def test_a_summary_is_refused(table, row, options):
    content = table.replace("/", "\n")
    with pytest.raises(pa.InputError, match=f"row {row} is a summary.*check_totals = false"):
        read(content, "t", **options)
    assert len(read(content, "t", check_totals=False, **options)) >= 3


@pytest.mark.parametrize("table", ORDINARY.values(), ids=ORDINARY)
def test_a_coincidence_is_not(table):
    header, *rows = (row.split(",") for row in table.split("/"))
    assert read(table.replace("/", "\n"), "t") == [float(row[header.index("t")]) for row in rows]


@pytest.mark.parametrize("size", [8, 40, 1000])
def test_random_logs_are_read_and_their_sums_refused(size):
    rng = np.random.default_rng(size)
    for digits in (0, 0, 1, 1, 2, 2):
        values = rng.gamma(2, 15, size).round(digits).tolist()
        log = "who,t\n" + "".join(f"{rng.choice(['Ida', 'Max', 'Lin'])},{value}\n" for value in values)
        assert read(log, "t") == values
        with pytest.raises(pa.InputError, match=f"row {size + 2} is a summary"):
            read(f"{log}Samtals,{sum(values):.0f}\n", "t")
