"""Data as it is published and as pandas holds it: read rightly, or with a word on any doubt."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file

import paretomesh
from paretomesh import Agent, InputError, Scenario
from paretomesh.scenarios import limits
from paretomesh.scenarios.prepare import prepare
from paretomesh.scenarios.readers import rows, tables
from support.scenario_files import write

CLEAN = "size,age,y\n1.5,3,7\n-2,1,5\n4,0,1\n"
NUMBERS = [[1.5, 3, 7], [-2, 1, 5], [4, 0, 1]]


def team(objectives, variables=("size", "age"), **keys):
    agents = [Agent(f"site{place}", each) for place, each in enumerate(objectives)]
    return prepare(Scenario(agents, variables, method="admm", **keys))


def samples(found, agent=0):
    objective = found.specs[agent].objective
    return np.column_stack([objective.features, objective.targets]).tolist()


@pytest.fixture
def fit(tmp_path):
    def read(content, variables=("size", "age"), kind="least_squares", **keys):
        found = team([{kind: write(tmp_path / "data", content), "target": "y", **keys}], variables)
        return samples(found), " ".join(found.warnings)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "Age (years),Size [m²],Y (€)\n3,1.5,7\n1,-2,5\n0,4,1\n",
        "size (old),size,age,y\n9,1.5,3,7\n9,-2,1,5\n9,4,0,1\n",
        "#,size,age,y\n1,1.5,3,7\n2,-2,1,5\n3,4,0,1\n",
        "size_m2,AgeInYears,y\n1.5,3,7\n-2,1,5\n4,0,1\n",
        '"size" "age" "y"\n"1" 1.5 3 7\n"2" -2 1 5\n"5" 4 0 1\n',
        '"size","age","y"\n"1",1.5,3,7\n"2",-2,1,5\n"3",4,0,1\n',
        "size\tage\ty\nNew York\t1.5\t3\t7\nRome\t-2\t1\t5\nOslo\t4\t0\t1\n",
        "'size'\t'age'\t'y'\n1.5\t3\t7\n-2\t1\t5\n4\t0\t1\n",
        "'the town' 'size' 'age' 'y'\n'New York' 1.5 3 7\nRome -2 1 5\nOslo 4 0 1\n",
        "size\tage  y\n1.5 3\t7\n-2\t\t1\t5\n4  0 1\n",
        "size\tage\ty\n1.5\t3 7\n-2\t1 5\n4\t0 1\n",
        "size age y\n1.5\t3\t7\n-2\t1\t5\n4\t0\t1\n",
        "town\tsize\tage\ty\nNew York\t1.5\t3\t7\nLa Paz\t-2\t1\t5\nSan Juan\t4\t0\t1\n",
        "name\tsize\tage\ty\tnote\nAda King\t1.5\t3\t7\nBen Ng\t-2\t1\t5\nCy Li\t4\t0\t1\n",
        "state,size,age,y\nND,1.5,3,7\nSD,-2,1,5\nTN,4,0,1\n",
        "name,size,age,y\nAda,1.5,3,7\nBen,-2,1,5\nMax Born,4,0,1\n",
        *(module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)),
        "7 1:1.5 2:3\n5 2:1 1:-2 # a remark\n\n1 qid:4 1:4\n",
    ],
)
def test_a_published_form_equals_its_clean_twin(fit, content):
    assert fit(content) == (NUMBERS, "")


@pytest.mark.parametrize("pair", ["yes no", "Yes NO", "TRUE false", "Y N", "t f"])
def test_yes_and_no_are_one_and_zero(fit, pair):
    yes, no = pair.split()
    assert fit(f"size,age,y\n2,{yes},7\n3,{no},5\n") == ([[2, 1, 7], [3, 0, 5]], "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Age in years,House size,y\n3,1,2\n", "by order size would take 'Age in years'"),
        ("size (m2),size (ft2),age,y\n1,11,2,3\n", "2 columns are named 'size'"),
        ("patientID,dose,y\n7,1,5\n9,2,7\n", "'patientID' looks like an id"),
        ("size,age,y\n1,2,3,5\n2,1,4,5\n", "a comma in a number"),
        ("size,age,y\n1,M,3\n2,F,4\n", "column of categories"),
        ("size,age,y\n1,12,3\n2,yes,4\n", "holds 'yes'"),
        ("size,age,y\n1,F,3\n2,F,4\n", "holds 'F'"),
        ("size,age,y\n1,?,3\n", "row 2, column 'age' holds '\\?'.*skip_missing = true"),
        ("1,2,3\n4,5,6\n", "name its columns, as in columns ="),
        ("7 1:1 3:3\n", "up to index 3, but 2 variables"),
        ("7 1:1 2:3\n5 1:1 1:2\n", "line 2 .* not in LIBSVM's format"),
        ("7 1:1 2:3\n5 1:x\n", "line 2 .* not in LIBSVM's format"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be unpacked"),
    ],
)
def test_a_refusal_names_the_cause(fit, content, cause):
    with pytest.raises(InputError, match=cause):
        fit(content)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("Alter,Fläche,y\n1,2,3\n", "size takes 'Alter', age takes 'Fläche'"),
        ("subject,dose,y\n11,1,5\n25,2,7\n14,4,1\n", "'subject' is read as a feature"),
        ("size age y\n1 1.5 3 7\n2 -2 1 5\n", "the first is read as the row's name"),
        ("size age y z\n1 2 3 4\n1 3 4\n", "row 3 has fewer cells"),
        ("7 1:1\n5 1:2\n", "taken to start at 1"),
        (f"n,{CLEAN}".replace("\n", "\na,")[:-2] + "SD,3,1.5,3\n", "row 5 ('SD')"),
        (f"n,{CLEAN}".replace("\n", "\na,")[:-2] + "All sites,9,9,9\n", "row 5 ('All sites')"),
        (CLEAN + "3.5,4,13\n", "row 5 is the sum of the other rows"),
        (CLEAN.replace("y\n", "y\n3.5,4,13\n"), "row 2 is the sum of the other rows"),
        (CLEAN + "1.167,1.333,4.333\n", "row 5 is the mean of the other rows"),
        (CLEAN + "3.5,4,13\n1.167,1.333,4.333\n", "row 6 is one of two rows with the sum"),
        (f"n,{CLEAN}".replace("\n", "\na,")[:-2] + "Range,6,3,6\n", "row 5 ('Range')"),
    ],
)
def test_a_doubt_gets_a_warning(fit, content, said):
    assert said in fit(content)[1]


@pytest.mark.parametrize(
    ("header", "variables", "is_doubtful"),
    [
        ("pos_v,pos_u", "u v", True),
        ("x2_m,x1_s", "x1 x2", True),
        ("V2,V1", "x1 x2", True),
        ("V0,V1", "x1 x2", False),
        ("u_v,v_u", "u v", False),
    ],
)
def test_short_names_in_another_order_get_a_warning(fit, header, variables, is_doubtful):
    found, said = fit(CLEAN.replace("size,age", header), variables.split())
    assert found == NUMBERS and ("taken in order" in said) == is_doubtful


@pytest.mark.parametrize(
    ("lines", "row"),
    [
        ("p,1,2,3 q,2,4,5 r,6,3,7 Mean,3,3,5 SD,2.6,1,2", 5),
        ("p,1,2,3 q,2,4,5 All,3,6,8", 4),
        ("p,1,2,3 q,2,4,5 North_Total,3,6,8 r,1,1,1 s,2,2,7 South_Total,3,3,8", 4),
        ("p,1,2,3 q,2,4,5 Subtotal,3,6,8 r,1,1,1 s,2,2,7 Subtotal,3,3,8 t,1,1,2", 4),
        ("Total,3,6,8 p,1,2,3 q,2,4,5", 2),
        ("p,1,2,3 q,2,4,5 ,3,6,8", 4),
        ("p,1,2,3 q,2,4,5 r,2,1,5 Overall,1.67,7,13", 5),
    ],
)
def test_a_summary_row_is_refused(fit, lines, row):
    with pytest.raises(InputError, match=f"row {row} .* summary"):
        fit("\n".join(["site,size,age,y", *lines.split()]))


def test_rows_with_gaps_are_skipped_and_counted(fit):
    content = "size,age,y,note\n1.5,3,7,\nNA,1,1,a\n-2,1,5,?\n1,.,1,\n4,0,1,\n1,1,,b\n"
    found, said = fit(content, skip_missing=True)
    assert found == NUMBERS and "skipped 3 rows with gaps, of 6" in said
    for content, cause in (("1,NA,2", "every row has a gap"), ("1,1,1\n1,1O,2", "holds '1O'")):
        with pytest.raises(InputError, match=cause):
            fit(f"size,age,y\n{content}\n", skip_missing=True)


def test_columns_names_a_file_without_a_header(fit):
    body, names = "a,7,3,1.5\nb,5,1,-2\nc,1,0,4\n", ["town", "y", "age", "size"]
    assert fit(body, columns=names) == (NUMBERS, "")
    assert "as pandas numbers columns" in fit("0,1,2,3\n" + body, columns=names)[1]
    assert "row 1 has no number" in fit("A,B,C,D\n" + body, columns=names)[1]
    with pytest.raises(InputError, match="3 names, but the rows have 4 cells"):
        fit(body, columns=names[1:])
    with pytest.raises(InputError, match="use features"):
        fit(CLEAN, columns=["age", "size", "y"])


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_as_scikit_learn_writes_it(tmp_path, zero_based):
    random = np.random.default_rng(0)
    features = random.integers(-9, 9, (40, 5)) * (random.random((40, 5)) < 0.4) / 4
    classes, file = random.choice([-1, 1], 40), io.BytesIO()
    dump_svmlight_file(features, classes, file, zero_based=zero_based, comment="ours")
    path = write(tmp_path / "data.bz2", bz2.compress(file.getvalue()))
    assert samples(team([{"logistic": path}], 5)) == np.c_[features, classes > 0].tolist()
    chosen = {
        "least_squares": path,
        "features": [4 - zero_based, 2 - zero_based],
        "intercept": "x2",
    }
    expected = np.c_[features[:, 3], np.ones(40), features[:, 1], classes]
    assert samples(team([chosen], 3)) == expected.tolist()


def test_one_class_against_the_rest(tmp_path):
    def classes(*sites, **keys):
        files = ("x,y\n" + "".join(f"1,{label}\n" for label in site) for site in sites)
        paths = [write(tmp_path / str(place), each) for place, each in enumerate(files)]
        found = team([{"logistic": path, "target": "y", **keys} for path in paths], ["x"])
        return [spec.objective.targets.tolist() for spec in found.specs]

    assert classes("abcb", "cb", positive="A") == [[1, 0, 0, 0], [0, 0]]
    for sites, keys, cause in (
        (["abc"], {}, "against the rest"),
        (["abc"], {"positive": "d"}, "not one of a, b, c"),
        (["ab", "01"], {"positive": "a"}, "not one of 0, 1"),
    ):
        with pytest.raises(InputError, match=cause):
            classes(*sites, **keys)


def workbook(last=(4, 0, 1), change=None, xml=("", "")):
    """`xml` is a pattern in the saved sheet and its replacement."""
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for cells in (["size", "age", "y", "note"], *NUMBERS[:2], last):
        book.active.append(cells)
    if change:
        change(book.active)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(*xml, old.read(name).decode()))
    return edited.getvalue()


def test_formulas_count_only_if_they_were_computed(fit):
    def saved(value):
        return "</f><v ?(/>|></v>)", f"</f><v>{value}</v>"

    assert fit(workbook((4, 0, "=B3"), xml=saved(1))) == (NUMBERS, "")
    assert fit(workbook((4, 0, 1, "=B3"))) == (NUMBERS, "")
    for content in (workbook(("=A2", "=B2", "=C2")), workbook((4, 0, "=B3"), xml=saved(0))):
        with pytest.raises(InputError, match=r"row 4, column .* never computed"):
            fit(content, skip_missing=True)


def test_hidden_rows_are_not_read_without_a_word(fit):
    def hide(sheet):
        sheet.row_dimensions[3].hidden = True

    def filter_out(sheet):
        hide(sheet)
        sheet.auto_filter.ref = "A1:C4"

    found, said = fit(workbook(change=hide))
    assert found == NUMBERS and "hidden rows are read like the others (row 3)" in said
    with pytest.raises(InputError, match="a filter hides row 3"):
        fit(workbook(change=filter_out))


def test_a_compressed_file_has_the_same_limit(fit, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 1 << 20)
    with pytest.raises(InputError, match="unpacked, it passes the limit of 1 MiB"):
        fit(gzip.compress(b"1" * (2 << 20)))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    st.sampled_from(["least_squares", "logistic"]),
    st.sampled_from(["", "NA", "nan", "inf", "1_0", "x", "5%", '"7"', "1e2", "1,2", "-0", "#N/A"]),
    st.tuples(st.integers(0, 39), st.integers(0, 4)),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_blocks_change_no_reading(tmp_path_factory, locale, kind, odd, place, flags):
    (delimiter, mark), (skip_missing, has_gap, ends_open) = locale, flags
    cells = [
        [f"r{n}", f"{n * n / 4}".replace(".", mark), ("yes", "no")[n % 2], str(n), str(n % 3)]
        for n in range(40)
    ]
    cells[place[0]][place[1]], cells[2][1] = odd, "NA" if has_gap else cells[2][1]
    lines = [delimiter.join(row) + delimiter * ends_open for row in [list("nabcy"), *cells]]
    path = write(tmp_path_factory.getbasetemp() / "blocks.csv", "\n".join(lines))
    objective = {kind: path, "target": "y", "skip_missing": skip_missing}
    outcomes = []
    for size in (1, 1 << 20):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(rows, "BLOCK_CHARACTERS", size)
            try:
                found = team(
                    [objective | ({"positive": 1} if kind == "logistic" else {})], ["a", "b"]
                )
                outcomes.append((samples(found), found.warnings))
            except InputError as error:
                outcomes.append(re.search(r"row \d+", str(error))[0])
    # A second decimal mark may be refused in a later block, where one block would take it.
    assert outcomes[0] == outcomes[1] or (odd == "1,2" and isinstance(outcomes[0], str))


@pytest.mark.parametrize("decimals", [0, 5])
def test_a_long_table_goes_through_numpy_and_equals_its_source(tmp_path, monkeypatch, decimals):
    numbers = np.random.default_rng(0).uniform(1, 1e3, (3_000, 3)).round(decimals)
    path, by_cell, read = tmp_path / "long.csv", [], tables._Reader._by_cell
    np.savetxt(path, numbers, f"%.{decimals}f", ",", header="size,age,y")
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 2_000)
    monkeypatch.setattr(tables._Reader, "_by_cell", lambda *a: by_cell.append(1) or read(*a))
    objective = {"least_squares": path, "target": "y", "intercept": "base"}
    found = team([objective], ["base", "size", "age"], parameters={"k": path})
    assert samples(found) == np.c_[np.ones(3_000), numbers].tolist()
    assert np.array_equal(found.specs[0].parameters["k"], numbers)
    assert len(by_cell) == 4  # the first and the last block, of the data and of the parameter


def test_a_summary_or_another_decimal_mark_far_down_is_found(fit, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 100)
    half = "a\t1.250\t2\t3\n" * 50
    for middle, cause in (("Total\t62.5\t100\t150", "summary"), ("b\t1,5\t2\t3", "decimal mark")):
        with pytest.raises(InputError, match=f"row 52.* {cause}"):
            fit(f"n\tsize\tage\ty\n{half}{middle}\n{half}")


def test_too_many_settings_are_refused_before_they_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 100)
    monkeypatch.setattr(limits, "MAX_SETTINGS", 200)
    scenario = Scenario([Agent("a", "x1^2"), Agent("b", "x1^2")], 1, method="admm")
    table = write(tmp_path / "t.csv", "a,b\n" + "1,3\n\n# 1 more\n\n" * 200)
    assert prepare(scenario, priorities=table).plan.settings == 200
    with pytest.raises(InputError, match="limit of 200"):
        prepare(scenario, priorities=write(table, "a,b\n" + "1,3\n" * 200 + "1,x\n"))


@pytest.mark.parametrize(
    ("content", "expected", "is_doubtful"),
    [
        ("1,5\n2,25\n", [[1, 5], [2, 25]], True),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]], False),
        ("1, 5\n2, 25\n", [[1, 5], [2, 25]], False),
        ("1,5\n2,-25\n", [[1, 5], [2, -25]], False),
        ('"1,5"\n"2,25"\n', [1.5, 2.25], False),
    ],
)
def test_two_columns_may_be_one_with_decimal_commas(tmp_path, content, expected, is_doubtful):
    found = team(["size^2"], parameters={"k": write(tmp_path / "k.csv", content)})
    assert found.specs[0].parameters["k"].tolist() == expected
    assert ["If it is one column" in each for each in found.warnings] == [True] * is_doubtful


FRAME = pd.DataFrame(NUMBERS, columns=["Size (m2)", "AGE", "y"])


def test_pandas_objects_go_by_their_labels():
    assert samples(team([{"least_squares": FRAME.iloc[:, [1, 0]], "target": FRAME.y}])) == NUMBERS
    labels = ["age", "size"]
    quadratic = {
        "quadratic": pd.DataFrame([[4, 1], [1, 2]], labels, labels),
        "linear": pd.Series([7, 5], labels),
    }
    (spec,) = team([quadratic], lower=pd.Series({"Age": 3}), upper=pd.Series([8, 9])).specs
    assert spec.objective.matrix.tolist() == [[2, 1], [1, 4]]
    assert spec.objective.vector.tolist() == [5, 7]
    assert (spec.lower.tolist(), spec.upper.tolist()) == ([-np.inf, 3], [8, 9])
    with pytest.raises(InputError, match="same index in different orders"):
        team([{"least_squares": FRAME.iloc[::-1, :2], "target": FRAME.y}])
    parameters = {"a": quadratic["linear"], "b": quadratic["linear"][::-1]}
    assert "different orders" in team(["size^2"], parameters=parameters).warnings[0]


@pytest.mark.parametrize("is_apart", [False, True])
def test_a_frames_index_may_label_a_summary(is_apart):
    def read(label, row):
        frame = FRAME.astype(float).set_axis(["p", "q", "r"])
        frame.loc[label] = row
        data, target = (frame.iloc[:, :2], frame.y) if is_apart else (frame, "y")
        return team([{"least_squares": data, "target": target}])

    plain = read("s", [2, 2, 2])
    assert (samples(plain), plain.warnings) == ([*NUMBERS, [2, 2, 2]], ())
    assert "row 4 ('S.D.')" in read("S.D.", FRAME.std()).warnings[0]
    with pytest.raises(InputError, match=r"row 4 \('All'\) is a summary"):
        read("All", FRAME.sum())


def test_a_subtotal_may_lack_only_its_second_label(fit):
    rows = "N,p,1,1,3\nN,q,2,1,5\nN,,3,2,8\nS,r,4,1,7\nS,s,7,2,1\nS,,11,3,8\n"
    with pytest.raises(InputError, match=r"row 4 \(no label\) is a summary"):
        fit(f"region,site,size,age,y\n{rows}")


def test_dummy_columns_are_ones_and_zeros():
    frame = pd.DataFrame({"size": [1.5, 2], "age": [True, False]})
    assert samples(team([{"least_squares": frame, "target": [3, 4]}])) == [[1.5, 1, 3], [2, 0, 4]]
    found = team([{"least_squares": np.eye(2, dtype=bool), "target": [3, 4]}])
    assert samples(found) == [[1, 0, 3], [0, 1, 4]]


def test_masked_entries_are_never_read():
    table = np.ma.masked_equal([*NUMBERS, [-999, 1, 1], [1, 1, -999]], -999)
    data, target = table[:, :2], table[:, 2]
    for objective in (
        {"least_squares": data, "target": target.data},
        {"least_squares": list(data), "target": target.data},
        {"least_squares": data.data, "target": target},
    ):
        with pytest.raises(InputError, match="masked"):
            team([objective])
    with pytest.raises(InputError, match="no label at index 4"):
        team([{"logistic": data.data, "target": target, "positive": 1}])
    found = team([{"least_squares": data, "target": target, "skip_missing": True}])
    assert samples(found) == NUMBERS and "skipped 2 rows" in found.warnings[0]


def test_slips_in_python_get_a_pointer():
    agents = [Agent("a", 5.0), Agent("b", 0)]
    scenario = Scenario(agents, 1, method="admm")
    agents[1].priority, scenario.topology = [9, 1], "ring"
    graph, priorities, constant = prepare(scenario).warnings
    assert "'graph'?" in graph and "'priorities'?" in priorities and "constant 5.0" in constant
    with pytest.raises(TypeError, match="Did you mean 'graph'"):
        Scenario(agents, 1, topology="ring")
    with pytest.raises(InputError, match=r"Scenario\(agents, variables\)"):
        paretomesh.run(agents)
    agents[0].priorities = np.ones((2, 1))
    with pytest.raises(InputError, match=r"shape \(2, 1\)"):
        prepare(scenario)
