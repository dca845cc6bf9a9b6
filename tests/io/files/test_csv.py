import csv
import io
import random

import pyarrow as pa
import pytest

from cvm_beam import Query, count
from tests.io.files.support import get_error, read_distinct, write_file

CLEAN = "user,page,ts\n007,Zoë,2010-01-31\nb2,€ 5,2010-02-01\n"
ROWS = {("007", "Zoë", "2010-01-31"), ("b2", "€ 5", "2010-02-01")}
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)
MYSQL_RULE = "+----+----+--+\n"

VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{f"delimiter {d!r}": CLEAN.replace(",", d) for d in ";\t|\x01"},
    "Excel's sep line": "sep=^\r\n" + CLEAN.replace(",", "^"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "DOS end-of-file mark": f"{CLEAN}\x1a",
    "no final line end": CLEAN.rstrip(),
    "blank rows": f'\n\n{HEADER}\n{FIRST}   \n,,\n"",""\n{SECOND},,\n\n',
    "rows of delimiters": f"{CLEAN},,\n,,\n",
    "title": f"Edits by user\n\n{CLEAN}",
    "padded title": f"Edits,,\n,,\n{CLEAN}",
    "title with a comma": "Edits, January\n" + CLEAN.replace(",", ";"),
    "title as wide as the header": f"Edits, January, 2010\n\n{CLEAN}",
    "group names above the header": f"who,what,when\n{CLEAN}",
    "title equal to a column name": "User\n" + CLEAN.replace(",", ";"),
    "comments above": f"# user, page, and, ts\n# Exported today\n{CLEAN}",
    "comments below": f"{HEADER}# first\n{FIRST}# padded,,\n{SECOND}#end\n",
    "names in another case": f" USER ,Page,TS \n{FIRST}{SECOND}",
    "spaces around quotes": CLEAN.replace(",", " , ").replace("Zoë", '"Zoë"'),
    "all quoted": '"' + CLEAN.rstrip().replace(",", '","').replace("\n", '"\n"') + '"\n',
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in data": HEADER + (FIRST + SECOND).replace("\n", ",\n"),
    "concatenated": f"\ufeff{HEADER}{FIRST}\ufeff{HEADER}{SECOND}",
    "header repeated in quotes": f'{HEADER}{FIRST}"user","page","ts"\n{SECOND}',
    "header repeated in capitals": f"{HEADER}{FIRST}'USER', 'Page', 'ts'\n{SECOND}",
    "header reordered": f"{HEADER}{FIRST}ts,user,page\n2010-02-01,b2,€ 5\n",
    "header with an added column": f"{HEADER}{FIRST}x,{HEADER}1,{SECOND}",
    "header with a removed column": f"x,{HEADER}1,{FIRST}{HEADER}{SECOND}",
    "header with a renamed column": f"x,{HEADER}1,{FIRST}y,{HEADER}1,{SECOND}",
    "header as a comment": f"# Edits\n# {HEADER}{FIRST}#{HEADER}{SECOND}",
    "type row": f"{HEADER}String,Nullable(String),Date\n{FIRST}{SECOND}",
    "unit row": f"{HEADER},,(UTC)\n{FIRST}{SECOND}",
    "total with placeholders": f"{CLEAN}Grand Total:,---,---\n",
    "total in an extra field": f"{HEADER},,30,Grand total\n{FIRST}{SECOND}",
    "total equal to the sum": f"{HEADER}{FIRST}{SECOND}".replace("\n", ",2\n") + "Total,2,2,4\n",
    "concatenated reports": f"{HEADER}text,text,date\n{FIRST}Total,-,-\n"
    f"{HEADER}text,text,date\n{SECOND}Total,-,-\n",
    "Power BI": f'{CLEAN},,\n"Applied filters:\nYear is 2010",,\n',
    "SQL*Plus": f"{CLEAN}\n2 rows selected.\n\nSQL> spool off\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "psql": f" {HEADER}------+------+----\n {FIRST} {SECOND}(2 rows)\n\n".replace(",", " | "),
    "sqlcmd": f"{HEADER}----,----,--\n{FIRST}{SECOND}\n(2 rows affected)\n",
    "mysql": "{0}|{1}{0}|{2}|{3}{0}2 rows in set (0.00 sec)\n".format(
        MYSQL_RULE, *(line.replace(",", " | ")[:-1] + " |\n" for line in (HEADER, FIRST, SECOND))
    ),
    "web log": f"#Version: 1.0\n#Fields: user page ts\n{FIRST}#Date: today\n".replace(",", "\t")
    + "#Fields: ts user page\n2010-02-01\tb2\t€ 5\n",
    "any bytes in unused columns": b'x,%b\xff\0 5" disk,%b"a,\r\n""b""",%b'
    % (HEADER.encode(), FIRST.encode(), SECOND.encode()),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_variant_gives_the_rows_of_the_clean_file(content):
    assert read_distinct(write_file("a.csv", content), "user", "page", "ts") == ROWS
    assert read_distinct("a.csv", "user") == {"007", "b2"}


@pytest.mark.parametrize(
    "subtotal",
    [
        "{team},Subtotal,{sum}",
        "{team} Total,,{sum}",
        ",TOTAL,{sum}",
        "Total for {team},-,{sum}",
        "Sub-total,,",
        "{team},Zwischensumme,{sum}",
    ],
)
@pytest.mark.parametrize("team_count", [2, 30])
def test_subtotals_are_skipped(subtotal, team_count):
    lines, expected = ["team,user,amount"], set()
    for number in range(team_count):
        rows = [(f"t{number}", f"u{index}", number + index + 1) for index in range(3 - number % 3)]
        expected |= {row[:2] for row in rows}
        lines += [",".join(map(str, row)) for row in rows]
        lines.append(subtotal.format(team=f"t{number}", sum=sum(row[2] for row in rows)))
    write_file("a.csv", "\n".join([*lines, "last,u0,1\n"]))
    assert read_distinct("a.csv", "team", "user") == expected | {("last", "u0")}


def test_subtotal_that_is_no_sum_needs_an_option():
    write_file("a.csv", "user,pages\nann,2\nbo,2\nSubtotal,3\ncy,1\n")
    assert "line 4: the row may be a row of totals" in get_error("a.csv", "user")
    assert read_distinct("a.csv", "user", query={"null": "Subtotal"}) == {"ann", "bo", "cy"}
    assert "Subtotal" in read_distinct("a.csv", "user", query={"not_null": "Subtotal"})


@pytest.mark.parametrize(
    "content",
    [
        "user,paid\n" + "Shell,5\nBP,4\nTotal,3\n" * 9 + "Shell,1\nBP,2\nTotal,3\nBP,1\n",
        "order,user,value\n1,Sub-Total,50\n1,Shipping,5\n1,Total,55\n2,Sub-Total,9\n2,Tax,1\n",
        "user,page,n\nann,a,1\nbo,b,1\nTotal,c,2\ncy,d,1\n",
    ],
    ids=["company", "invoice lines", "other text"],
)
def test_event_named_total_is_counted(content):
    rows = [line.split(",") for line in content.splitlines()]
    expected = {row[rows[0].index("user")] for row in rows[1:]}
    assert read_distinct(write_file("a.csv", content), "user") == expected


@pytest.mark.parametrize("label", ["All", "Ergebnis", "Eindtotaal", "Totale complessivo", "Summa"])
def test_a_translated_total_is_skipped(label):
    write_file("a.csv", f"user;n\nANN;1\nBO;2\n{label};3\n")
    assert read_distinct("a.csv", "user") == {"ANN", "BO"}


def test_a_code_that_equals_a_sum_needs_an_option():
    write_file("a.csv", "ticker,shares\nAAPL,100\nMSFT,100\nALL,200\n")
    assert "line 4: the row may be a row of totals" in get_error("a.csv", "ticker")


@pytest.mark.parametrize("rows", ["date,date\nuser_id,bigint", "text,json\nemail,html"])
def test_a_first_row_of_type_names_may_be_data(rows):
    assert len(read_distinct(write_file("a.csv", f"name,kind\n{rows}\n"), "name")) == 2


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_another_encoding_needs_its_option(encoding):
    write_file("a.csv", CLEAN.encode(encoding))
    assert "encoding=" in get_error("a.csv", "user", "page")
    assert read_distinct("a.csv", "user", "page", "ts", encoding=encoding) == ROWS


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("user,page\nuser,home\npage,cart\n--,--\n#x,(3 rows)\n", {}, {"user", "page", "--", "#x"}),
        ("user,age\nann,unknown\nbo,1\ncy,2\ndi,3\n", {}, {"ann", "bo", "cy", "di"}),
        ("user,paid\nShell,5\nBP,4\nTotal,3\n", {}, {"Shell", "BP", "Total"}),
        ("user,paid,returns\nShell,10,0\nBP,25,0\nTotal,18,0\n", {}, {"Shell", "BP", "Total"}),
        ("user,n,paid\nShell,1,9.5\nBP,1,7.5\nTotal,2,17\n", {}, {"Shell", "BP"}),
        ("user,n\nann,1\nbo,2\n\ncy,unknown\n\ndi,3\n", {}, {"ann", "bo", "cy", "di"}),
        ("user,n\nann,1\nbo,2\ncy,refunded\ndi,3\n", {}, {"ann", "bo", "cy", "di"}),
        ("user,page\nann,home\n\nbo,cart\ncy,help\n", {}, {"ann", "bo", "cy"}),
        ("user,n\na,1\nb,2\nc,views\n", {"query": {"not_null": "views"}}, {"a", "b", "c"}),
        ("user\r\nann\r\nbo\r\n\x1a", {}, {"ann", "bo"}),
        ("user\ntext\na;b\nc|d\n", {}, {"text", "a;b", "c|d"}),
        ("user\nann\nuser\n", {"query": {"null": "user"}}, {"ann", None}),
        (" user \n------\n ann\n\n user \n------\n bo\n(2 rows)\n", {}, {"ann", "bo"}),
        ("user,b\n,1\n,\n", {}, {None}),
        ('user\tb\n"Weird Al" Y\t1\n"x\ty"\t3\n', {}, {'"Weird Al" Y', "x\ty"}),
        ('user,b\n"C:\\dir\\",1\nE:\\,3\n', {}, {"C:\\dir\\", "E:\\"}),
        ('user,b\n"a\\",b",1\nc\\,d,2\n', {"quoting": "backslash"}, {'a",b', "c,d"}),
        ('user,b\n"a""b",1\n"",2\n', {"quoting": "backslash"}, {'a"b', None}),
        ('user,b\n"ann,1\nbo,2\n', {"quoting": "none"}, {'"ann', "bo"}),
        ("user:b\n1:2\n", {"delimiter": ":"}, {"1"}),
        ("a,b\nuser,b\n1,2\n", {"header_line": 2}, {"1"}),
        ("1;2\nann;home\n", {"columns": "user,page"}, {"1", "ann"}),
        ("a;b\nann;home\n", {"columns": ["user", "page"], "header_line": 1}, {"ann"}),
        ("auth0|1\nb,c\n", {"columns": "user"}, {"auth0|1", "b,c"}),
        ("#Fields: date user\n2010-01-31 -\n2010-01-31 a", {}, {None, "a"}),
    ],
)
def test_values_that_resemble_layout_are_counted(content, options, expected):
    assert read_distinct(write_file("a.csv", content), "user", **options) == expected


@pytest.mark.parametrize(
    ("content", "name", "options", "expected"),
    [
        (f"Edits, January\n\n{CLEAN}", "usr", {}, "no column 'usr'; the columns are: "),
        (CLEAN, "b2", {}, "no column 'b2'"),
        ("who,what\nuser,page\nann,home\n", "user", {}, "header_line=2"),
        (CLEAN, "user", {"header_line": 9}, "header_line=9"),
        ("a:b\n1:2\n", "a", {}, "delimiter="),
        ("1,2\n3,4\n", "user", {}, "no_header="),
        ("id,id\n1,2\n", "id", {}, "more than one column"),
        ("user\nann\nuser\n", "user", {}, "line 3: 'user' is an id or a repeated header"),
        ("a,n\nx,1\ny,2\nTotal,9\n", "a", {}, "line 4: the row may be a row of totals"),
        ("a,n,m\nx,1,9.5\ny,1,7.5\nTotal,2,3.5\n", "a", {}, "line 4: the row may be a row of"),
        ("a,b,c\nName,Age,Start\n" + "x,1,2010-01-31\n" * 3, "a", {}, "line 2: the row has text"),
        ("1,2\n", "a", {"columns": "a,b,c"}, "(columns=) has 3"),
        ("auth0|1\nauth0|2\n", "1", {"no_header": True}, "is ambiguous: pass --delimiter"),
        ("a b c d\ne f g h\n", "1", {"no_header": True}, "is ambiguous: pass --delimiter"),
        ("a\\,b,c\nd\\,e,f\n", "1", {"no_header": True}, "quoting='backslash'"),
        (CLEAN, "user", {"encoding": "klingon"}, "encoding="),
    ],
)
def test_error_names_the_cause_and_the_option(content, name, options, expected):
    assert expected in get_error(write_file("a.csv", content), name, **options)


@pytest.mark.parametrize(
    "content",
    ['a,b\n1,"x\n2,y\n', 'a,b\n1,"x\n2,y\n3,"z"\n', 'a\tb\n1\t"best pizza\n2\tshoes\n3\ttv 55"\n'],
)
def test_stray_quote_is_fatal_even_when_bad_rows_are_kept(content):
    message = get_error(write_file("a.csv", content), "a", on_bad_row=[].append)
    assert message.startswith("a.csv, line 2: ") and "quoting='none'" in message


@pytest.mark.parametrize(
    ("first_table", "second_table"),
    [
        ("user,n\nann,1\n\n", "page,seen\nhome,3\n"),
        ("user,n\r\nann,1\r\nbo,2\r\n,\r\n,\r\n", "page,seen\r\nhome,3"),
        ("user,n\nann,1\nbo,2\n", "page,views\nhome,3\n"),
        ("user,n\nann,1\nbo,2\n", "page,seen\n/a,3\n/b,4\n"),
        ("user,n\nann,1\nbo,2\n", "user,paid\nann,3\n"),
        ("user,n\nann,1\nbo,2\n\nPages,\n", "page,seen\nhome,3\n"),
        ("user,n\nann,1\nbo,2\n\nPages\n", "page,seen\nhome,3\n"),
        ("user,n\nann,1\nbo,2\nTotal,3\n\n", "page,seen\nhome,3\n"),
        ("user,n,m\nann,1,2\nbo,2,3\n", "shop,city,land\nIkea,Lyon,France\n"),
        ("user,n,m\nann,1,2\nbo,2,3\n,,\n", "page,seen,\nhome,3,\n"),
        ("user,page\nann,home\nbo,cart\n\n", "page,seen\nhome,3\ncart,4\n"),
        ("user,page\nann,home\nbo,cart\n\n", "user,city\nann,Lyon\n"),
        ("user,n\n" + "ann,1\n" * 900 + "\n", "page,seen\n" + "home,3\n" * 900),
    ],
    ids=lambda text: text[:30],
)
def test_second_table_is_fatal_even_when_bad_rows_are_kept(small_splits, first_table, second_table):
    write_file("a.csv", first_table + second_table)
    message, line = get_error("a.csv", "user", on_bad_row=[].append), first_table.count("\n") + 1
    assert message.startswith(f"a.csv, line {line}: this looks like the header of a second table")


def test_bad_rows_have_their_line_and_text():
    write_file("a.csv", b'a,ts\n"x\ny",1\nshort\n2,2,long\n\x81,3\n4,soon\n6,6\n')
    query = {"time": "ts", "window": "1d", "time_format": "epoch-s"}
    assert get_error("a.csv", "a", query=query).startswith("a.csv, line 4: 1 field where")
    bad_rows = []
    assert read_distinct("a.csv", "a", query=query, on_bad_row=bad_rows.append) == {"x\ny", "6"}
    expected = [(4, "short"), (5, "2,2,long"), (6, "\\x81,3"), (7, "4,soon")]
    assert [(row.line, row.text) for row in bad_rows] == expected


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_line_numbers_are_correct_across_blocks_and_splits(small_splits, line_end):
    content = "title\na,b\n" + '"x\ny",1\n\n' * 500 + "short\n" + "z,1\n" * 500
    write_file("a.csv", content.replace("\n", line_end))
    assert get_error("a.csv", "a").startswith("a.csv, line 1503: 1 field")


@pytest.mark.parametrize("seed", range(5))
def test_splits_read_every_row_that_the_csv_module_wrote(small_splits, seed):
    rng, text, expected = random.Random(seed), io.StringIO(), set()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.DictWriter(text, ["first", "second", "other"], quoting=quoting)
    writer.writeheader()
    for index in range(600):
        if rng.random() < 0.003 * (seed % 3):
            writer.fieldnames = rng.sample(writer.fieldnames, 3)
            writer.writeheader()
        cell = "".join(rng.choices('xé, "\r\n\t#', k=rng.randrange(5)))
        writer.writerow({"first": f"u{index}", "second": f"<{cell}>", "other": cell})
        expected.add((f"u{index}", f"<{cell}>"))
    summaries = []
    write_file("a.csv", text.getvalue())
    assert read_distinct("a.csv", "first", "second", on_summary=summaries.append) == expected
    assert summaries[0]["rows"] == 600


def test_every_split_uses_the_date_order_of_the_first_rows(small_splits):
    write_file("a.csv", "user,day\nann,13/02/2010\n" + "bo,01/02/2010\n" * 1000)
    table = count("a.csv", Query("user", time="day", window="month"))
    assert [(row["window_start"].month, row["estimate"]) for row in table.to_pylist()] == [(2, 2)]


def test_each_of_many_small_files_has_its_own_date_order():
    for index in range(12):
        dates = ["13/02/2010", "01/02/2010"] if index % 2 else ["02/13/2010", "02/01/2010"]
        write_file(f"in/{index:02}.csv", f"user,day\na{index},{dates[0]}\nb{index},{dates[1]}\n")
    table = count("in", Query("user", time="day", window="month"))
    assert [(row["window_start"].month, row["estimate"]) for row in table.to_pylist()] == [(2, 24)]


@pytest.mark.parametrize("mode", ["a", "w"])
def test_local_file_may_grow_but_not_change_while_it_is_read(small_splits, monkeypatch, mode):
    write_file("a.csv", "user\n" + "old\n" * 2000)
    create_batch, pending = pa.record_batch, ["new\n" * 2002]

    def modify_then_read(*arguments):
        while pending:
            with open("a.csv", mode) as file:
                file.write(pending.pop())
        return create_batch(*arguments)

    monkeypatch.setattr(pa, "record_batch", modify_then_read)
    if mode == "a":
        assert "old" in read_distinct("a.csv", "user")
    else:
        assert get_error("a.csv", "user").startswith("a.csv: the file was replaced")


def test_the_margin_of_a_pivot_table_is_skipped_only_if_it_is_the_sum():
    rows = "user,views\n11,2\n12,5\n13,1\n"
    assert read_distinct(write_file("a.csv", f"{rows}All,8\n"), "user") == {"11", "12", "13"}
    assert "All" in read_distinct(write_file("b.csv", f"{rows}All,9\n"), "user")
