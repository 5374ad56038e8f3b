"""Influence diagrams from pyAgrum objects and BIFXML files."""

import csv
import gzip
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

import irrs
from support import oracle, pomdps

influence_diagram = pytest.importorskip("pyagrum.influence_diagram")

PICNIC_XML = """<?xml version="1.0" encoding="UTF-8"?>
<BIF VERSION="0.3"><NETWORK>
<VARIABLE TYPE="nature"><NAME>sky</NAME><OUTCOME>clear</OUTCOME><OUTCOME>grey</OUTCOME></VARIABLE>
<VARIABLE TYPE="decision"><NAME>go</NAME><OUTCOME>park</OUTCOME><OUTCOME>café</OUTCOME></VARIABLE>
<VARIABLE TYPE="utility"><NAME>joy</NAME><OUTCOME>0</OUTCOME></VARIABLE>
<DEFINITION><FOR>sky</FOR><TABLE>0.75 0.25</TABLE></DEFINITION>
<DEFINITION><FOR>go</FOR><GIVEN>sky</GIVEN></DEFINITION>
<DEFINITION><FOR>joy</FOR><GIVEN>sky</GIVEN><GIVEN>go</GIVEN><TABLE>8 3 -4 2</TABLE></DEFINITION>
</NETWORK></BIF>
"""

DUPLICATE_DEFINITION = "<DEFINITION><FOR>sky</FOR><TABLE>0.75 0.25</TABLE></DEFINITION>"


@pytest.fixture
def load_content(tmp_path):
    def load_content(content, **options):
        (tmp_path / "diagram").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return irrs.load(tmp_path / "diagram", **options)

    return load_content


def make_random_diagram(seed):
    rng, diagram, non_utility_nodes = (
        np.random.default_rng(seed),
        influence_diagram.InfluenceDiagram(),
        [],
    )
    for index, kind in enumerate(rng.choice(["Chance", "Chance", "Decision", "Utility"], 8)):
        domain_size = 1 if kind == "Utility" else int(rng.integers(2, 4))
        node = getattr(diagram, f"add{kind}Node")(f"v{index}[{domain_size}]")
        for parent in non_utility_nodes:
            if rng.random() < 0.4:
                diagram.addArc(parent, node)
        non_utility_nodes += [node] * (kind != "Utility")
        if kind == "Chance":
            table = diagram.cpt(node)
            table.fillWith(
                rng.dirichlet(np.ones(domain_size), table.domainSize() // domain_size)
                .ravel()
                .tolist()
            )
        elif kind == "Utility":
            table = diagram.utility(node)
            table.fillWith(rng.uniform(-2, 3, table.domainSize()).tolist())
    return diagram, non_utility_nodes


@given(st.integers(0, 10**9))
def test_value_equals_sum_over_all_assignments(seed):
    diagram, non_utility_nodes = make_random_diagram(seed)
    problem = irrs.from_pyagrum(diagram)
    x = oracle.sample_strategy(problem, seed)
    probabilities, expected = pomdps.index_by_label(problem, x), 0
    for values in itertools.product(
        *(range(diagram.variable(node_id).domainSize()) for node_id in non_utility_nodes)
    ):
        assignment = dict(zip(non_utility_nodes, values, strict=True))

        def get_factor(node, assignment=assignment):
            local_assignment = {
                f"v{node_id}": assignment.get(node_id, 0)
                for node_id in [*sorted(diagram.parents(node)), node]
            }
            if not diagram.isDecisionNode(node):
                return (diagram.cpt if node in non_utility_nodes else diagram.utility)(node)[
                    local_assignment
                ]
            observation = ", ".join(
                f"{name}={value}" for name, value in list(local_assignment.items())[:-1]
            )
            return probabilities[
                f"v{node} | {observation}" if observation else f"v{node}", str(assignment[node])
            ]

        expected += math.prod(map(get_factor, non_utility_nodes)) * sum(
            map(get_factor, set(diagram.nodes()) - set(non_utility_nodes))
        )
    assert problem.value(x) == pytest.approx(expected, abs=1e-10)


def test_stored_nodes_are_linear_in_chain_length_and_count():
    def count_stored_nodes(chain_count, length):
        diagram = influence_diagram.InfluenceDiagram()
        for chain, step in itertools.product(range(chain_count), range(length)):
            diagram.addChanceNode(f"s{chain}_{step}[2]")
            diagram.addDecisionNode(f"d{chain}_{step}[2]")
            diagram.addUtilityNode(f"u{chain}_{step}[1]")
            arcs = [
                (f"s{chain}_{step}", f"d{chain}_{step}"),
                (f"d{chain}_{step}", f"u{chain}_{step}"),
            ]
            arcs += [(f"{kind}{chain}_{step - 1}", f"s{chain}_{step}") for kind in "sd" if step]
            for arc in arcs:
                diagram.addArc(*arc)
            diagram.cpt(f"s{chain}_{step}").fillWith(0.5)
        return irrs.from_pyagrum(diagram).stored_nodes

    assert count_stored_nodes(1, 200) <= 6 * 200
    assert count_stored_nodes(20, 10) <= 6 * 200


@pytest.mark.parametrize(
    "transform",
    [
        str.encode,
        *(
            lambda text, encoding=encoding: text.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16")
        ),
        lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
        lambda text: text.replace("UTF-8", "windows-1252").encode("utf-8-sig"),
        lambda text: text.replace("UTF-8", "GBK").encode("gbk"),
        lambda text: text.encode().replace(b"<NETWORK>", b"<NETWORK><!-- caf\xe9 -->"),
        lambda text: gzip.compress(text.encode()),
        lambda text: "\n" + text.replace("\n", "\r\n"),
        lambda text: text.replace("0.75 0.25", "75 25"),
        lambda text: text.replace("<BIF", '<BIF xmlns="urn:example"'),
        lambda text: text.replace(' TYPE="nature"', ""),
        lambda text: text.replace("nature", "chance").replace("GIVEN", "given"),
        lambda text: text.replace("</NETWORK>", DUPLICATE_DEFINITION + "</NETWORK>"),
        lambda text: text.replace(
            "go</NAME>", "go</NAME><PROPERTY>fast = go{café|park}</PROPERTY>"
        ),
        lambda text: text.replace("UTF-8", "macintosh").encode("mac-roman"),
    ],
)
def test_load_accepts_encoding_and_syntax_variants(load_content, transform):
    problem = load_content(transform(PICNIC_XML))
    assert problem.infosets[1] == irrs.Infoset("go | sky=grey", ("park", "café"))
    assert problem.gradient([1, 0, 1, 0]).tolist() == [6, 2.25, -1, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PICNIC_XML[:300], "not well-formed XML: .*line 5"),
        (PICNIC_XML.encode("cp1252"), r"line \d+: the text is not UTF-8"),
        (PICNIC_XML.replace("UTF-8", "runes"), "declared encoding runes"),
        ("<html></html>", "no BIF element"),
        (PICNIC_XML.replace("8 3 -4 2", "8 3 -4"), "'joy' needs 4 numbers, but has 3"),
        (PICNIC_XML.replace("8 3", "8 x"), "'joy': expected a number, found 'x'"),
        (PICNIC_XML.replace("0.75", "0.7"), "'sky': needs probabilities that sum to 1"),
        (PICNIC_XML.replace("<GIVEN>go", "<GIVEN>stay"), "'stay' is not a declared variable"),
        (PICNIC_XML.replace('"nature"', '"luck"'), "'sky': .*TYPE"),
        (
            PICNIC_XML.replace("<FOR>go</FOR><GIVEN>sky", "<FOR>go</FOR><GIVEN>go"),
            "contains a cycle: go -> go",
        ),
        (
            PICNIC_XML.replace("8 3", "-1e999 3"),
            "'joy' given sky=clear, go=park: needs a finite number",
        ),
        (
            PICNIC_XML.replace("GIVEN>sky</GIVEN></D", "PARENT>sky</PARENT></D"),
            "'go': .*element PARENT",
        ),
        (
            PICNIC_XML.replace("<NAME>go", "<a>" * 2000 + "</a>" * 2000 + "<NAME>go"),
            "the element A",
        ),
        (PICNIC_XML.replace("0.75 0.25", "0 0"), "'sky': needs probabilities that sum to 1"),
        (
            PICNIC_XML.replace(
                "</NETWORK>", DUPLICATE_DEFINITION.replace("0.75", "0.7") + "</NETWORK>"
            ),
            "definitions that differ",
        ),
        (PICNIC_XML.replace("<BIF", '<!DOCTYPE BIF [<!ENTITY a "b">]><BIF'), "an XML entity"),
    ],
)
def test_malformed_file_error_reports_location(load_content, content, message):
    with pytest.raises(irrs.InputError, match=f"diagram: .*{message}"):
        load_content(content)


def test_mutated_file_loads_or_raises_input_error(load_content):
    rng, loaded_count = np.random.default_rng(0), 0
    tokens = (
        PICNIC_XML.replace(">", ">\0").replace("<", "\0<").replace(" 0.25", "\0 0.25").split("\0")
    )
    for _ in range(1500):
        mutated_tokens = list(tokens)
        for _ in range(rng.integers(1, 3)):
            mutated_tokens[rng.integers(len(tokens))] = rng.choice(
                [*tokens, "1e999", " ", "[1,2]", "a|b"]
            )
        try:
            problem = load_content("".join(mutated_tokens))
        except irrs.InputError:
            continue
        loaded_count += math.isfinite(problem.value(problem.uniform_strategy()))
    assert 30 < loaded_count < 750


def test_unreachable_parent_assignment_may_have_zero_row(load_content):
    mood_xml = "<VARIABLE><NAME>mood</NAME><OUTCOME>a</OUTCOME><OUTCOME>b</OUTCOME></VARIABLE>"
    mood_xml += (
        "<DEFINITION><FOR>mood</FOR><GIVEN>sky</GIVEN><TABLE>0.5 0.5 0 0</TABLE></DEFINITION>"
    )
    text = PICNIC_XML.replace("<GIVEN>sky</GIVEN><GIVEN>go", "<GIVEN>mood</GIVEN><GIVEN>go")
    text = text.replace("</NETWORK>", mood_xml + "</NETWORK>")
    assert irrs.solve(load_content(text.replace("0.75 0.25", "1 0"))).value == 2.5
    with pytest.raises(irrs.InputError, match="diagram: variable 'mood' given sky=grey: needs"):
        load_content(text)


def test_state_limit_counts_only_reachable_parent_assignments(load_content):
    def format_diagram(table):
        coin_template = (
            "<VARIABLE><NAME>c{0}</NAME><OUTCOME>h</OUTCOME><OUTCOME>t</OUTCOME></VARIABLE>"
        )
        coin_template += f"<DEFINITION><FOR>c{{0}}</FOR><TABLE>{table}</TABLE></DEFINITION>"
        parent_elements = "".join(f"<GIVEN>c{k}</GIVEN>" for k in range(35))
        text = PICNIC_XML.replace("<FOR>go</FOR>", "<FOR>go</FOR>" + parent_elements)
        return text.replace(
            "</NETWORK>", "".join(map(coin_template.format, range(35))) + "</NETWORK>"
        )

    assert irrs.solve(load_content(format_diagram("1 0"))).value == 6.5
    with pytest.raises(irrs.InputError, match="states, which exceeds the limit of 1,000,000"):
        load_content(format_diagram("0.5 0.5"))


@given(st.integers(0, 10**9))
def test_bifxml_written_by_pyagrum_matches_from_pyagrum(tmp_path_factory, seed):
    diagram, path = make_random_diagram(seed)[0], tmp_path_factory.getbasetemp() / "written.bifxml"
    diagram.saveBIFXML(str(path))
    problem = irrs.from_pyagrum(diagram)
    result = irrs.solve(problem, "rm", seeds=[seed], max_iter=1)
    assert irrs.load(path).value(result) == pytest.approx(result.value, abs=1e-4)


def test_inapplicable_options_and_wrong_argument_type_are_rejected(load_content):
    for options in {"horizon": 3}, {"payoff": 1}:
        with pytest.raises(irrs.InputError, match=next(iter(options))):
            load_content(PICNIC_XML, **options)
    with pytest.raises(irrs.InputError, match="InfluenceDiagram"):
        irrs.from_pyagrum("diagram.xml")


def test_solve_global_certifies_reference_optima(reference_directory):
    rows = list(
        csv.DictReader((reference_directory / "diagrams" / "expected.csv").read_text().splitlines())
    )
    assert len(rows) == 7
    for row in rows:
        solution = irrs.solve_global(irrs.load(reference_directory / "diagrams" / row["file"]))
        assert solution.status == "optimal"
        assert solution.value == pytest.approx(float(row["optimum"] or row["pyagrum"]), abs=1e-6)
