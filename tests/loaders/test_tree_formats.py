"""Loading and saving trees in the LiteEFG, Gambit .efg and .npz formats."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given, strategies as st

import irrs
from irrs import build, chance, decision
from irrs._core import ForeignFormatError, read_pomdp_sizes
from support import oracle
from support.missing_mass import make_chance_node

LITEEFG_TEXT = """\
# A coin, then a café.
node / chance actions h=1/4 t=0.75
node /C:t player 1 actions stop gö
node /C:h player 1 actions stop gö
node /C:h/P1:stop leaf payoffs 1=2
node /C:h/P1:gö leaf payoffs 1=-1.5e0
node /C:t/P1:stop leaf payoffs 1=0.5
node /C:t/P1:gö leaf payoffs 1=4
infoset café nodes /C:h /C:t
"""
EFG_TEXT = """\
EFG 2 R "A coin" { "Agent" }
c "" 1 "" { "h" 1/4 "t" 0.75 } 0
p "" 1 1 "café" { "stop" "gö" } 0
t "" 1 "" { 2 }
t "" 2 "" { -1.5e0 }
p "" 1 1 "café" { "stop" "gö" } 0
t "" 3 "" { 0.5 }
t "" 4 "" { 4 }
"""


@pytest.fixture
def load_content(tmp_path):
    def load_content(content, **options):
        path = tmp_path / "game"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return irrs.load(path, **options)

    return load_content


def swap_keyword_case(text):
    for keyword in (
        "node ",
        "nodes",
        "leaf",
        "player",
        "chance",
        "actions",
        "payoffs",
        "infoset",
        "\np ",
        "\nt ",
    ):
        text = text.replace(keyword, keyword.upper())
    return text.replace("EFG", "efg")


@pytest.mark.parametrize("text", [LITEEFG_TEXT, EFG_TEXT], ids=["liteefg", "efg"])
@pytest.mark.parametrize(
    "transform",
    [
        *(
            lambda source, encoding=encoding: source.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16")
        ),
        lambda source: ("\ufeff" + source).encode("utf-16-be"),
        lambda source: gzip.compress(source.encode("utf-16")),
        lambda source: source.replace("\n", "\r\n"),
        lambda source: source.replace("\n", "\r"),
        lambda source: "\n\n  " + source.replace("\n", " \n\n\t"),
        lambda source: source.replace(" ", "\t").rstrip(),
        swap_keyword_case,
    ],
)
def test_load_accepts_encoding_and_whitespace_variants(load_content, text, transform):
    problem = load_content(transform(text))
    assert problem.infosets == (irrs.Infoset("café", ("stop", "gö")),)
    assert problem.gradient([1, 0]).tolist() == [0.875, 2.625]


def test_liteefg_line_order_is_irrelevant(load_content):
    assert (
        load_content("\n".join(reversed(LITEEFG_TEXT.splitlines()))).fingerprint
        == load_content(LITEEFG_TEXT).fingerprint
    )


def test_unlisted_nodes_get_trailing_infosets_and_duplicate_names_stay_distinct(load_content):
    problem = load_content(LITEEFG_TEXT.replace(" /C:t\n", "\n"))
    assert [infoset.name for infoset in problem.infosets] == ["café", "/C:t"]
    assert (
        len(load_content(LITEEFG_TEXT.replace(" /C:t\n", "\ninfoset café nodes /C:t")).infosets)
        == 2
    )


def test_liteefg_accepts_explicit_child_names(load_content):
    lines = ["#     openspiel,", "node a%20b leaf payoffs 1=1", "node a player 1 actions a%20b c"]
    problem = load_content("\n".join([*lines, "node c leaf payoffs 1=3", "infoset x%3Ay nodes a"]))
    assert problem.infosets == (irrs.Infoset("x:y", ("b", "c")),)
    assert problem.value([0.5, 0.5]) == 2


def test_efg_outcomes_accumulate_and_payoff_selects_player(load_content):
    text = 'EFG 2 D "" {"A" "B"} p "" 2 9 {"l" "r"} 1 "o" {1,10,} t "" 0 t "" 1'
    for payoff, gradient in (1, [1, 2]), (2, [10, 20]), ("sum", [11, 22]):
        assert load_content(text, payoff=payoff).gradient([1, 0]).tolist() == gradient
    for payoff, message in (None, "payoff=k"), (3, "1 to 2"), (0, "counted from 1"):
        with pytest.raises(irrs.InputError, match=message):
            load_content(text, payoff=payoff)


@pytest.mark.parametrize("text", [LITEEFG_TEXT, EFG_TEXT], ids=["liteefg", "efg"])
def test_chance_sum_is_rescaled_warned_about_or_rejected(load_content, text, recwarn):
    def compute_stop_value(tails_probability, **options):
        return load_content(text.replace("0.75", tails_probability), **options).value([1, 0])

    assert compute_stop_value("0.750004") == pytest.approx(
        (0.5 + 0.750004 / 2) / 1.000004, abs=1e-15
    )
    assert compute_stop_value("1.75", normalize_chance=True) == 0.25 + 0.875 / 2
    assert not recwarn
    expected = "line 2: .* sum to 0.75.*normalize_chance"
    if text == LITEEFG_TEXT:
        with pytest.warns(UserWarning, match=expected):
            assert compute_stop_value("0.5") == 0.75
    else:
        with pytest.raises(irrs.InputError, match=expected):
            compute_stop_value("0.5")
    with pytest.raises(irrs.InputError, match=r"line 2: .* sum to 1\.25.*normalize_chance"):
        compute_stop_value("1")


CYCLIC_TEXT = (
    "# openspiel,\nnode r leaf payoffs 1=0\nnode a player 1 actions b\nnode b player 1 actions a\n"
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing", "no nodes"),
        ("hello", "line 1: .*is this a LiteEFG"),
        (
            LITEEFG_TEXT[: LITEEFG_TEXT.index("node /C:t/P1:stop")],
            "line 3: action 'stop' .*truncated",
        ),
        (LITEEFG_TEXT[: LITEEFG_TEXT.index("payoffs 1=4")], "line 8: expected 'payoffs'"),
        (LITEEFG_TEXT + "infoset x nodes /C:q", "line 10: .*'/C:q', an unknown node"),
        (LITEEFG_TEXT + "node /C:q leaf payoffs 1=1", "line 10: no action"),
        (LITEEFG_TEXT + "node / leaf payoffs 1=1", "line 10: .*already defined in line 2"),
        (LITEEFG_TEXT + "infoset x nodes /C:h", "line 10: .*two infosets, 'café' and 'x'"),
        (LITEEFG_TEXT + "infoset x nodes /", "line 10: .*not a decision node"),
        (LITEEFG_TEXT.replace("stop gö", "gö stop", 1), "line 9: .*actions .* differ"),
        (LITEEFG_TEXT.replace("1=4", "1=nan"), "line 8: 'nan' is not a finite"),
        (LITEEFG_TEXT.replace("1=4", "1=4e200"), "line 8: .*limit"),
        (LITEEFG_TEXT.replace("1=0.5", "1=0,5"), "line 7: .*decimal comma"),
        (LITEEFG_TEXT.replace("1/4", "-1/4"), "line 2: .*negative"),
        (CYCLIC_TEXT, "line 3: .*cycle"),
        (EFG_TEXT[:-14], "line 8: .*truncated"),
        (EFG_TEXT[:-10], "line 8: .*truncated"),
        (EFG_TEXT + 't "" 0', "line 9: expected the end"),
        (EFG_TEXT.replace("0.5", "0,5"), "line 7: .*decimal comma"),
        (EFG_TEXT.replace("0.75", "0,75"), "line 2: .*decimal comma"),
        (EFG_TEXT.replace("{ 4 }", "{ inf }"), "line 8: .*finite"),
        (EFG_TEXT.replace('"gö"', '"run"', 1), "line 6: .*actions of infoset 'café' differ"),
        (EFG_TEXT.replace('4 "" { 4 }', "9"), "payoffs of outcome 9"),
        (EFG_TEXT.replace('p "" 1', 'p "" 2'), "line 3: player 2"),
        (gzip.compress(LITEEFG_TEXT.encode())[:-9], "damaged or truncated"),
        (b"PK\x03\x04 not an archive", "damaged"),
    ],
)
def test_malformed_file_error_reports_location_and_cause(load_content, content, message):
    with pytest.raises(irrs.InputError, match=f"game: .*{message}"):
        load_content(content)


def test_load_rejects_directory_and_missing_path(tmp_path):
    with pytest.raises(irrs.InputError, match="directory"):
        irrs.load(tmp_path)
    with pytest.raises(irrs.InputError, match=r"absent\.efg: .*os error 2"):
        irrs.load(tmp_path / "absent.efg")


@pytest.mark.parametrize(
    "problem",
    [irrs.examples.absentminded_driver(), build(decision("I", a=decision("J", b=1), c=2))],
    ids=["shared infoset", "one node in each infoset"],
)
def test_liteefg_file_truncated_after_any_token_is_rejected(tmp_path, load_content, problem):
    problem.save(tmp_path / "a.txt")
    text = (tmp_path / "a.txt").read_text().rstrip()
    for end in (index for index, character in enumerate(text) if character.isspace()):
        with pytest.raises(irrs.InputError):
            load_content(text[:end])
    with pytest.raises(irrs.InputError, match=r"truncated.*delete the comment"):
        load_content(text[: text.rindex("infoset")])


@pytest.mark.parametrize("suffix", [".txt", ".efg", ".npz", ".TXT.gz", ".efg.gz"])
@given(seed=st.integers(0, 10**9))
def test_round_trip_preserves_value_gradient_and_labels(tmp_path_factory, suffix, seed):
    tree, path = oracle.generate_tree(seed), tmp_path_factory.getbasetemp() / f"round_trip{suffix}"
    problem = oracle.build_problem(tree)
    problem.save(path)
    loaded, x = irrs.load(path), oracle.sample_strategy(problem, seed)
    assert loaded.infosets == problem.infosets
    assert loaded.value(x) == pytest.approx(problem.value(x), abs=1e-13)
    assert loaded.gradient(x) == pytest.approx(oracle.compute_gradient(tree, problem, x), abs=1e-12)


def build_special_label_problem():
    actions = {
        "a b/c:d=e": 1,
        '"q"': 2,
        "50%25\\x": 3,
        "日本": chance([(1 / 3, 4), (2 / 3 - 1e-7, 5)]),
    }
    return build(decision("[bold] $x_{ <b>", actions), "A title")


@pytest.mark.parametrize("suffix", [".txt", ".efg", ".npz"])
def test_round_trip_preserves_special_labels_and_small_missing_mass(tmp_path, suffix):
    build_special_label_problem().save(tmp_path / f"a{suffix}")
    loaded = irrs.load(tmp_path / f"a{suffix}")
    assert (loaded.infosets, loaded._data.native.title) == (
        build_special_label_problem().infosets,
        "A title",
    )
    assert loaded.gradient([0] * 4) == pytest.approx(
        build_special_label_problem().gradient([0] * 4), abs=1e-14
    )


def test_liteefg_output_has_header_no_blank_lines_and_parents_first(tmp_path):
    build_special_label_problem().save(tmp_path / "a.txt")
    lines = (tmp_path / "a.txt").read_text().splitlines()
    assert "#     num_players: 1," in lines
    assert all(lines)
    names = [line.split()[1] for line in lines if line.startswith("node")]
    assert all(
        (name.rpartition("/")[0] or "/") in names[: index + 1] for index, name in enumerate(names)
    )


def test_gambit_reads_saved_efg(tmp_path, load_content):
    gambit = pytest.importorskip("pygambit")
    duplicate_label_problem = load_content(
        'EFG 2 R "" {"A"} p "n" 1 1 "x" {"" "" "a " "a"} 0 '
        't "n" 1 {1} t "" 0 t "" 1 p "" 1 2 "x" {"b"} 0 t "" 1'
    )
    backslash_problem = build(decision("a\\", {'b\\"': 1}))
    random_problems = [oracle.build_problem(oracle.generate_tree(seed)) for seed in range(20)]
    for problem in [
        build_special_label_problem(),
        duplicate_label_problem,
        backslash_problem,
        irrs.suite.load("Sim-245"),
        irrs.suite.load("Det-86"),
        *random_problems,
    ]:
        problem.save(tmp_path / "a.efg")
        game = gambit.read_efg(str(tmp_path / "a.efg"))
        value = game.mixed_behavior_profile().payoffs[
            "A" if problem is duplicate_label_problem else "Agent"
        ]
        assert value == pytest.approx(problem.value(problem.uniform_strategy()), abs=1e-12)


@pytest.mark.parametrize("name", ["version-1.npz", "version-1.txt", "version-1.efg"])
def test_load_reads_version_1_files(fixture_directory, name):
    problem = irrs.load(fixture_directory / name)
    assert problem.infosets == build_special_label_problem().infosets
    assert problem.gradient([0] * 4) == pytest.approx([1, 2, 3, 14 / 3 - 5e-7], abs=1e-14)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"version": np.uint32([8])}, "version 8.*upgrade"),
        ({"payoffs": np.array([1.0, 2, np.nan, 4, 5])}, "node 3: payoff NaN"),
        ({"payoffs": np.array([np.inf, 2, 3, 4, 5])}, "payoff inf"),
        ({"payoffs": np.array([1.0, 2, 3, 4, -1e308])}, "payoff -1e308"),
        ({"payoffs": np.array([1, "a"], dtype=object)}, "expected a vector of <f8"),
        ({"nodes": np.uint32([7])}, "infoset is unknown"),
        ({"nodes": np.uint32([0, 2**32 - 1])}, "call for 5 nodes"),
        ({"infoset_menus": np.uint32([9])}, "no actions"),
        ({"menu_sizes": np.uint32([2**32 - 1])}, "labels"),
    ],
)
def test_npz_loads_without_pickle_and_is_validated(
    fixture_directory, load_content, overrides, message
):
    arrays, content = (
        dict(np.load(fixture_directory / "version-1.npz", allow_pickle=False)),
        io.BytesIO(),
    )
    np.savez_compressed(content, **arrays)
    assert load_content(content.getvalue()).infosets == build_special_label_problem().infosets
    np.savez(content := io.BytesIO(), **arrays | overrides)
    with pytest.raises(irrs.InputError, match=message):
        load_content(content.getvalue())


def test_corrupted_npz_is_rejected(fixture_directory, load_content):
    content = (fixture_directory / "version-1.npz").read_bytes()
    with pytest.raises(irrs.InputError, match="damaged"):
        load_content(content.replace(np.float64(3).tobytes(), np.float64(3.5).tobytes()))


def test_deep_chain_loads_solves_and_saves(tmp_path, load_content):
    depth = 300_000
    problem = load_content(
        'EFG 2 R "" {"A"}\n' + 'p "" 1 1 {"stop" "go"} 0 t "" 0\n' * depth + 't "" 1 {1}'
    )
    assert problem.recall == "absentminded"
    assert irrs.solve(problem, x0=[1e-6, 1 - 1e-6]).value == 1
    assert irrs.solve_global(problem).bound == pytest.approx(1)
    for name in "chain.efg", "chain.npz":
        problem.save(tmp_path / name)
        assert irrs.load(tmp_path / name).fingerprint == problem.fingerprint
    (tmp_path / "chain.txt").write_text("old content")
    with pytest.raises(irrs.InputError, match=r"300000 deep.*\.efg or \.npz"):
        problem.save(tmp_path / "chain.txt")
    assert (tmp_path / "chain.txt").read_text() == "old content"
    assert len(list(tmp_path.iterdir())) == 4


def test_save_rejects_unknown_suffix_and_missing_directory(tmp_path):
    with pytest.raises(irrs.InputError, match="suffix must be"):
        build_special_label_problem().save(tmp_path / "a.json")
    with pytest.raises(FileNotFoundError, match=r"a\.efg"):
        build_special_label_problem().save(tmp_path / "absent" / "a.efg")


def make_gzip_bomb(prefix, chunk):
    return gzip.compress(prefix) + gzip.compress(chunk * (2**24 // len(chunk))) * 500


def make_archive_bomb():
    content, header = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<u4", "fortran_order": False, "shape": (4 * 10**8,)}
    )
    np.savez(content, version=np.uint32([1]))
    with zipfile.ZipFile(content, "a") as archive:
        archive.writestr("nodes.npy", header.getvalue())
    return content.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_AS")
@pytest.mark.parametrize(
    "make_content",
    [
        lambda: make_gzip_bomb(b"node ", b"x"),
        lambda: make_gzip_bomb(b"", b"# \n"),
        lambda: make_gzip_bomb(b"node / player 1 actions", b" a"),
        lambda: make_gzip_bomb(b"", b"infoset a nodes b\n"),
        lambda: make_gzip_bomb(b'EFG 2 R "" {"A"} ', b'p "" 1 1 {"a"} 0\n'),
        lambda: make_gzip_bomb(b'EFG 2 R "" {"A"} p "" 1 1 {', b'"a"'),
        lambda: make_gzip_bomb(b'EFG 2 R "" {"A"} p "" 1 1 {', b'"' + b"a" * 2**22 + b'"'),
        make_archive_bomb,
    ],
)
@pytest.mark.long
def test_decompression_bomb_is_rejected(tmp_path, make_content):
    (tmp_path / "bomb").write_bytes(make_content())
    script = (
        "import irrs, resource; used = int(open('/proc/self/statm').read().split()[0]) * 4096\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2); irrs.load('bomb')"
    )
    process = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert process.returncode == 1
    assert "InputError" in process.stderr
    assert "limit" in process.stderr


def test_max_nodes_applies_to_files(load_content):
    for text in LITEEFG_TEXT, EFG_TEXT:
        with pytest.raises(irrs.InputError, match="past the limit of 6"):
            load_content(text, max_nodes=6)


def test_openspiel_reads_saved_efg(tmp_path):
    pyspiel = pytest.importorskip("pyspiel")

    def compute_uniform_value(state):
        if state.is_terminal():
            return state.returns()[0]
        legal_actions = state.legal_actions()
        action_probabilities = (
            state.chance_outcomes()
            if state.is_chance_node()
            else [(legal_action, 1 / len(legal_actions)) for legal_action in legal_actions]
        )
        return sum(
            probability * compute_uniform_value(state.child(action))
            for action, probability in action_probabilities
        )

    for problem in build_special_label_problem(), irrs.suite.load("Rand-7k"):
        problem.save(tmp_path / "a.efg")
        game = pyspiel.load_efg_game((tmp_path / "a.efg").read_text(encoding="utf-8"))
        assert compute_uniform_value(game.new_initial_state()) == pytest.approx(
            problem.value(problem.uniform_strategy())
        )


def test_liteefg_value_matches_with_missing_mass(tmp_path):
    """LiteEFG assumes perfect recall. It has no wheels, so the test requires a source build."""
    liteefg = pytest.importorskip("LiteEFG")

    class UniformGraph(liteefg.Graph):
        def __init__(self):
            super().__init__()
            with liteefg.backward(is_static=True):
                self.strategy = liteefg.const(self.action_set_size, 1 / self.action_set_size)

    problem = irrs.generate.random(depth=(4, 6), infoset_size=1, published=True)
    problem.save(tmp_path / "a.txt")
    assert " lost=" in (tmp_path / "a.txt").read_text()
    environment, uniform_graph = (
        liteefg.FileEnv(str(tmp_path / "a.txt"), traverse_type="Enumerate"),
        UniformGraph(),
    )
    environment.set_graph(uniform_graph)
    environment.update(uniform_graph.strategy)
    expected = problem.value(problem.uniform_strategy())
    assert environment.utility(uniform_graph.strategy) == pytest.approx([expected], rel=1e-12)


def test_liteefg_output_makes_missing_mass_explicit_and_round_trips(tmp_path):
    child = chance(a=(0.5, 1), lost=(0.5, 0))
    name_collision_node = make_chance_node({"lost": (0.25, 3), "lost_": (0.25, child)})
    for problem in (
        irrs.suite.load("Rand-7k"),
        build_special_label_problem(),
        build(name_collision_node),
    ):
        problem.save(tmp_path / "a.txt")
        lines = [
            line.split()[4:]
            for line in (tmp_path / "a.txt").read_text().splitlines()
            if " chance " in line
        ]
        assert [
            sum(float(outcome.rpartition("=")[2]) for outcome in line) for line in lines
        ] == pytest.approx([1] * len(lines), abs=1e-15)
        assert irrs.load(tmp_path / "a.txt").fingerprint == problem.fingerprint
    assert irrs.load(tmp_path / "a.txt", normalize_chance=True).value([]) == 1.75


@pytest.mark.parametrize("suffix", [".txt", ".efg"])
def test_chance_sum_slightly_above_1_is_rescaled_once(tmp_path, suffix):
    problem = build(chance([(0.500004, 2), (0.500004, 4)]))
    problem.save(tmp_path / f"a{suffix}")
    assert problem.value([]) == irrs.load(tmp_path / f"a{suffix}").value([]) == 3


def test_misnamed_node_is_not_reported_as_truncation(load_content):
    with pytest.raises(irrs.InputError, match=r"line 3: .*'/C:t/P1:stop', .*line 7$"):
        load_content(LITEEFG_TEXT.replace("/C:t/P1:stop", "/C:t/stop"))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (LITEEFG_TEXT, 3),
        (LITEEFG_TEXT.replace("gö", "go"), 9),
        (EFG_TEXT, 3),
        (EFG_TEXT.replace("café", "cafe").replace('"stop" ', '"stop"\n'), 4),
        ("discount: 0.5\nstates: café bar\nactions: 1\nT: * identity", 2),
    ],
)
def test_invalid_utf_8_in_label_is_rejected(load_content, text, line):
    with pytest.raises(irrs.InputError, match=f"line {line}: the label .* is not UTF-8"):
        load_content(text.encode("cp1252"))


def test_invalid_utf_8_in_a_comment_is_ignored(load_content, recwarn):
    expected = load_content(EFG_TEXT).fingerprint
    assert load_content(b"# caf\xe9\n" + LITEEFG_TEXT.encode()).fingerprint == expected
    assert (
        load_content(EFG_TEXT.encode().replace(b"}\n", b'} "caf\xe9"\n', 1)).fingerprint == expected
    )
    assert not recwarn


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('{\n "jani-version": 1}', "JANI"),
        ('NFG 1 R "" { "A" } { 2 }\n1 2', "strategic form"),
        ("domain lamp { }", "RDDL"),
        ("(define (domain lamp))", "PDDL"),
        ("network lamp { }", "BIF text"),
        ("<smile></smile>", "XDSL"),
        ("<pomdpx></pomdpx>", "POMDPX"),
        (bz2.compress(EFG_TEXT.encode()), "bzip2"),
        (lzma.compress(EFG_TEXT.encode()), "xz"),
    ],
)
def test_unsupported_format_error_names_format(load_content, content, expected):
    with pytest.raises(irrs.InputError, match=f"{expected}.*irrs does not read"):
        load_content(content)


@pytest.mark.parametrize("text", ["// note\nmdp", "/* note */ mdp", "mdp/* note */"])
def test_prism_text_is_passed_unchanged_in_foreign_format_error(tmp_path, text):
    (tmp_path / "model").write_text(text)
    with pytest.raises(ForeignFormatError) as exception_info:
        read_pomdp_sizes(tmp_path / "model", False, lambda *progress: None)
    assert exception_info.value.args == ("PRISM or DRN", text.encode())


def test_utf_16_requires_byte_order_mark(load_content):
    with pytest.raises(irrs.InputError, match=r"line 1: .*byte-order mark"):
        load_content(EFG_TEXT.encode("utf-16-le"))


def test_trailing_text_warns_and_trailing_nodes_are_rejected(load_content):
    with pytest.warns(UserWarning, match="line 10: the text after the tree"):
        assert (
            load_content(EFG_TEXT + "\nthe end\np.s. none").fingerprint
            == load_content(EFG_TEXT).fingerprint
        )
    with pytest.raises(irrs.InputError, match="line 10: expected the end"):
        load_content(EFG_TEXT + 'more:\n t"" 0')
