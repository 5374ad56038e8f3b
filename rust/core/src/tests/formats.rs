//! Round-trip tests of the file formats, and seeded mutation fuzzing of the readers.
//!
//! The environment variable `IRRS_FUZZ_CASES` overrides the number of fuzz cases.

use std::path::Path;

use proptest::prelude::*;

use super::support::{assert_close, make_proptest_config, make_random_graph, make_random_tree};
use crate::evaluation::{Circuit, CompileOptions};
use crate::io::{self, LoadedProblem, PayoffSelection, ProblemRef, ReadOptions, TextFormat};
use crate::model::infosets::Memory;
use crate::model::pomdp::PomdpOptions;
use crate::model::rewards::Payoffs;
use crate::numerics::layout::ValueAndGradient;
use crate::numerics::rng::Rng;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{AdversarySpec, Problem, SolveContext};

const TEXT_FORMATS: [TextFormat; 2] = [TextFormat::Efg, TextFormat::LiteEfg];

fn make_problem_ref<'a>(problem: &'a Problem, payoffs: &'a Payoffs) -> ProblemRef<'a> {
    ProblemRef { problem, adversary_spec: AdversarySpec::default(), payoffs }
}

fn serialize_text(problem: &Problem, format: TextFormat) -> Vec<u8> {
    let context = SolveContext::default();
    let payoffs = Payoffs::default();
    let tree = problem.to_tree("text", &MemoryLimit::default(), &context).unwrap();
    let mut bytes = Vec::new();
    io::write_text(&tree, make_problem_ref(problem, &payoffs), format, &mut bytes, &context)
        .unwrap();
    bytes
}

fn save_problem(problem: &Problem, path: &Path) {
    let payoffs = Payoffs::default();
    let source = make_problem_ref(problem, &payoffs);
    io::save_problem(source, path, &MemoryLimit::default(), &SolveContext::default()).unwrap();
}

proptest! {
    #![proptest_config(make_proptest_config(60))]

    #[test]
    fn round_trip_preserves_value_and_gradient(
        seed: u64,
        depth in 0..5usize,
        infoset_count in 1..9usize,
    ) {
        let problem = make_random_tree(seed, depth, infoset_count, 5);
        let context = SolveContext::default();
        let directory = tempfile::tempdir().unwrap();
        let strategy = problem.layout().sample_strategy(seed);
        let expected = problem.compute_reference_gradient(&strategy).unwrap();
        for file_name in ["a.txt", "a.efg", "a.npz", "a.txt.gz", "a.EFG.GZ"] {
            let path = directory.path().join(file_name);
            save_problem(&problem, &path);
            let loaded_problem = io::load_problem(&path, &ReadOptions::default(), &context).unwrap();
            let actual = loaded_problem.problem.compute_reference_gradient(&strategy).unwrap();
            assert_close(&actual, &expected);
        }
    }
}

/// The tokens that the fuzzer inserts into tree formats, separated by spaces.
const TREE_DICTIONARY: &str = "node infoset nodes leaf chance player actions payoffs / = # \" { } , \\ % \n \r \0 é \
    c p t 0 1 2 -1 1/0 1e308 nan inf 99999999999999999999 4294967295 1=1 2=1 /C: /P1: EFG";

const TWO_PLAYER_CORPUS: [&str; 2] = [
    "EFG 2 D \"t\" { \"a\" \"b\" } \"note\"\nc \"\" 1 \"\" { \"h\" 1/2 \"t\" .5 } 1 \"o\" { 1, 2, }\n\
     p \"n\" 2 7 { \"l\" \"r\" } 0\nt \"\" 1\nt \"\" 0\np \"\" 2 7 0\nt \"\" 2 \"\" { 3 4 }\nc \"\" 1 0 t \"\" 2 t \"\" 1\n",
    "#  openspiel,\nnode r chance actions r%20a=0.5 b=0.5\nnode r%20a player 2 actions c d\n\
     node b leaf payoffs 1=1 2=1\nnode c leaf payoffs 1=0 2=3\nnode d leaf payoffs 2=1 1=2\ninfoset i nodes r%20a\n",
];

fn get_fuzz_case_count() -> usize {
    std::env::var("IRRS_FUZZ_CASES").map_or(30_000, |text| text.parse().unwrap())
}

/// Applies one random mutation: replaces a byte range, truncates, or edits the lines or words.
fn mutate_bytes(bytes: &mut Vec<u8>, dictionary: &[&str], rng: &mut Rng) {
    let start = rng.sample_index(bytes.len() + 1);
    let end = bytes.len().min(start + rng.sample_index(12));
    match rng.sample_index(6) {
        0 => drop(bytes.splice(start..end, rng.choose(dictionary).bytes())),
        1 => drop(bytes.splice(start..end, [rng.sample_index(256) as u8])),
        2 => bytes.truncate(start),
        mutation_kind => {
            let separator = if mutation_kind == 3 { b'\n' } else { b' ' };
            let mut segments: Vec<&[u8]> = bytes.split(|&byte| byte == separator).collect();
            let source_index = rng.sample_index(segments.len());
            let target_index = rng.sample_index(segments.len());
            match rng.sample_index(4) {
                0 => segments.swap(source_index, target_index),
                1 => segments.insert(target_index, segments[source_index]),
                2 => segments[target_index] = segments[source_index],
                _ => segments[target_index] = rng.choose(dictionary).as_bytes(),
            }
            *bytes = segments.join(&separator);
        }
    }
}

/// Checks that the mutations produce both valid and invalid files.
fn assert_load_rate_in_range(loaded_count: usize, case_count: usize) {
    assert!(
        loaded_count > case_count / 50 && loaded_count < case_count / 2,
        "{loaded_count} of {case_count} mutated files loaded"
    );
}

/// Returns valid files in the .efg, LiteEFG and .npz formats.
fn build_problem_corpus() -> Vec<Vec<u8>> {
    let mut corpus: Vec<Vec<u8>> = TWO_PLAYER_CORPUS.map(Vec::from).into();
    for seed in 0..6 {
        let problem = make_random_tree(seed, 2, 3, 3);
        corpus.extend(TEXT_FORMATS.map(|format| serialize_text(&problem, format)));
    }
    let directory = tempfile::tempdir().unwrap();
    let tree = make_random_tree(0, 2, 3, 3);
    let cyclic_graph = Problem::Graph(make_random_graph(1, 6, 3, 3, Some(0.5)));
    for (problem, file_name) in [(&tree, "a.npz"), (&tree, "a.efg.gz"), (&cyclic_graph, "b.npz")] {
        let path = directory.path().join(file_name);
        save_problem(problem, &path);
        corpus.push(std::fs::read(path).unwrap());
    }
    corpus
}

#[test]
fn mutated_problem_file_is_valid_or_rejected() {
    let case_count = get_fuzz_case_count();
    let context = SolveContext::default();
    let dictionary = TREE_DICTIONARY.split(' ').collect::<Vec<_>>();
    let corpus = build_problem_corpus();
    let mut rng = Rng::new(0);
    let mut loaded_count = 0;
    for case_index in 0..case_count {
        let mut bytes = rng.choose(&corpus).clone();
        (0..=rng.sample_index(3)).for_each(|_| mutate_bytes(&mut bytes, &dictionary, &mut rng));
        let options = ReadOptions {
            payoff_selection: PayoffSelection::Sum,
            normalize_chance: case_index % 3 == 0,
            ..ReadOptions::default()
        };
        let Ok(LoadedProblem { problem, .. }) = io::read_problem(&bytes[..], &options, &context)
        else {
            continue;
        };
        loaded_count += 1;
        let strategy = problem.layout().uniform_strategy();
        let circuit = Circuit::compile(&problem, CompileOptions::default(), &context).unwrap();
        let ValueAndGradient { value, .. } =
            circuit.compute_value_and_gradient(&strategy, &context).unwrap();
        assert!(value.is_finite());
        problem.classify_recall(&context).unwrap();
        for format in TEXT_FORMATS.into_iter().filter(|_| !problem.has_cycles()) {
            let text = serialize_text(&problem, format);
            let result = io::read_problem(&text[..], &ReadOptions::default(), &context);
            assert!(result.is_ok(), "{result:?} from {}", String::from_utf8_lossy(&bytes));
        }
    }
    assert_load_rate_in_range(loaded_count, case_count);
}

const POMDP_CORPUS: [&str; 2] = [
    include_str!("../../../../tests/fixtures/valve.pomdp"),
    "agents: 2\ndiscount: 0.5\nvalues: cost\nstates: 2\nstart:\n0.5 0.5\nactions:\nwait go\n2\n\
     observations:\n1\nyes no\nT: * :\nuniform\nT: go * :\nidentity\nT: 3 : 0 :\n0 1\nO: * : * : * : 0.5\n\
     O: go 1 : 1 : 0 yes : 1\nO: go 1 : 1 : * no : 0\nR: * 1 : * : * : * : +2\nR: 0 : 1 :\n1 2\n3 4\n",
];
/// The tokens that the fuzzer inserts into POMDP files, separated by spaces.
const POMDP_DICTIONARY: &str = "T O R : * # \n \0 é uniform identity reset start include exclude agents states \
    actions observations 0 1 2 3 -1 0.5 1e308 nan 4294967295 99999999999999999999";

#[test]
fn mutated_pomdp_file_is_valid_or_rejected() {
    let case_count = get_fuzz_case_count();
    let context = SolveContext::default();
    let dictionary = POMDP_DICTIONARY.split(' ').collect::<Vec<_>>();
    let mut rng = Rng::new(0);
    let mut loaded_count = 0;
    for case_index in 0..case_count {
        let mut bytes = Vec::from(*rng.choose(&POMDP_CORPUS));
        (0..=rng.sample_index(3)).for_each(|_| mutate_bytes(&mut bytes, &dictionary, &mut rng));
        let memory = *rng.choose(&[None, Some(Memory::States(2)), Some(Memory::FullHistory)]);
        let horizon = *rng.choose(&[None, Some(1), Some(3)]);
        let options = ReadOptions {
            pomdp_options: PomdpOptions { horizon, memory, discount: None },
            normalize_chance: case_index % 3 == 0,
            ..ReadOptions::default()
        };
        let Ok(LoadedProblem { problem, .. }) = io::read_problem(&bytes[..], &options, &context)
        else {
            continue;
        };
        loaded_count += 1;
        let circuit = Circuit::compile(&problem, CompileOptions::default(), &context).unwrap();
        let strategy = problem.layout().uniform_strategy();
        let ValueAndGradient { value, .. } =
            circuit.compute_value_and_gradient(&strategy, &context).unwrap();
        // Without a discount, a cycle with costs can make the value negative infinity.
        assert!(value < f64::INFINITY);
        problem.classify_recall(&context).unwrap();
    }
    assert_load_rate_in_range(loaded_count, case_count);
}
