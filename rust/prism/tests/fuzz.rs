//! Mutated and extreme inputs give a task or an error: no panic, no stack overflow and no hang.
//!
//! The monitor cancels after a fixed number of calls, so a loop that never calls it hangs the test.
//! Set `IRRS_FUZZ_CASES` for a longer run.

mod random;

use std::cell::Cell;

use irrs_prism::{Error, Request, Task, read_task};
use random::Random;

const POMDP: &str = r#"pomdp observables s , g endobservables observable "far" = x > 1 ;
const int N ; const double P = 1 / 4 ; global g : [ 0 .. 2 ] ; formula f = min ( x + 1 , N ) ;
module a s : [ 0 .. 2 ] init 0 ; x : [ 0 .. N ] ; b : bool ;
[ go ] true -> P : x' = f & b' = ! b + 1 - P : ( s' = unif ( [ 0 .. 2 ] ) ) ;
[ set ] true -> ( x' , b' ) = ( 0.5 : 0 + 0.5 : 1 ) & ( 1 : true ) ;
[ ] true -> s = 1 ? ( g' = mod ( g + 1 , 3 ) ) : ( s' = 1 ) & ( b' = ( s' > x ) ) ; endmodule
module c y : [ 0 .. 3 ] ; [ go ] true -> y' = x' ; endmodule module d = c [ y = z ] endmodule
rewards "r" [ go ] x' > x : 2 ^ x ; b : 0.5 ; endrewards label "end" = s = 2 & g = 0 ;"#;
const MDP: &str = r#"mdp const N ; module a s : [ 0 .. N ] ; [ u ] s < N -> 0.5 : ( s' = s + 1 ) + 0.5 : true ;
[ v ] s > 0 -> ( s' = 0 ) ; endmodule module b = a [ s = t , v = w ] endmodule
module c k : int ; [ w ] k < 2 -> k' = k + 1 ; endmodule init s + t = 0 & k = 0 endinit
system "top" ( a |[ u ]| b ) / { v } || "rest" endsystem system "rest" c { w <- w } endsystem
rewards "r" true : 1 ; endrewards label "end" = s = N ;"#;
const DRN: &str = "@type: POMDP \n @parameters \n @placeholders \n $0 : 1/2 \n @reward_models \n r q \n \
@nr_states \n 3 \n @nr_choices \n 4 \n @model \n state 0 {0} [1,0] init \n action a [0,2] \n 1 : $0 \n \
2 : 0.5 \n action b \n 0 : 1 \n state 1 {1} \n action a \n 0 : 1 \n state 2 {1} end \n action a \n 2 : 1";
const OBJECTIVES: [&str; 5] = [
    r#"Pmax=? [ ! "init" W <= 3 "end" ]"#,
    r#"R { "r" } min = ? [ F "end" ]"#,
    r#"const K = 2 ; label "l" = ! "end" ; "p" : filter ( max , Pmin=? [ ! ( G < K "l" ) ] , "init" ) ;"#,
    r#"multi ( R { 1 } max=? [ C <= 4 ] , P >= 0.5 [ F "end" ] )"#,
    r#"Rmax=? [ C { discount = 0.9 } ]"#,
];
const INSERTIONS: &str = "( ) [ ] { } ? : ; , & | + - ^ / = ' \" // .. 0 -1 1e999 2147483647 4294967295 \
    0/0 true é \u{fffd} \r \0 x' unif init endmodule \"deadlock\" N f nan";

fn mutate(text: &str, random: &mut Random) -> String {
    let mut words: Vec<&str> = text.split(' ').collect();
    let insertions: Vec<&str> = INSERTIONS.split(' ').collect();
    for _ in 0..=random.pick_index(3) {
        let (index, other) = (random.pick_index(words.len()), random.pick_index(words.len()));
        match random.pick_index(12) {
            0 => words.truncate(index + 1),
            1 | 2 => words[index] = "",
            3 | 4 => words.insert(index, random.choose(&insertions)),
            5..8 => words[index] = random.choose(&insertions),
            8 => words.swap(index, other),
            _ => words[index] = words[other],
        }
    }
    words.join(" ")
}

fn read(model: &str, objective: &str, max_monitor_calls: usize) -> Result<Task, Error> {
    let call_count = Cell::new(0);
    let monitor = |_| match call_count.replace(call_count.get() + 1) < max_monitor_calls {
        true => Ok(()),
        false => Err(Error::Interrupted),
    };
    let constants = if model.contains("N ;") { "N=3" } else { "" };
    read_task(model, Request { objective, constants, shows_step: true }, &monitor)
}

#[test]
fn mutated_inputs_give_a_valid_task_or_an_error() {
    for model in [POMDP, MDP, DRN] {
        for objective in OBJECTIVES {
            assert_eq!(read(model, objective, usize::MAX).err(), None, "{model} {objective}");
        }
    }
    let case_count = std::env::var("IRRS_FUZZ_CASES").map_or(10_000, |text| text.parse().unwrap());
    let mut task_count = 0;
    for seed in 0..case_count {
        let random = &mut Random::new(seed);
        let mut texts =
            [random.choose(&[POMDP, MDP, DRN]), random.choose(&OBJECTIVES)].map(String::from);
        let index = random.choose(&[0, 0, 0, 1]);
        texts[index] = mutate(&texts[index], random);
        let Ok(task) = read(&texts[0], &texts[1], 16) else { continue };
        task_count += 1;
        for &choice in &task.infosets.choices {
            let transitions = task.model.get_transitions(choice as usize);
            let sum: f64 = transitions.iter().map(|transition| transition.probability).sum();
            assert!((sum - 1.0).abs() < 1e-9, "{texts:?}");
            assert!(transitions.iter().all(|t| (t.target as usize) < task.model.get_state_count()));
            assert!(task.get_choice_amounts(choice as usize).all(|a| a.value.is_finite()));
        }
    }
    assert!(task_count > case_count / 100);
}

fn make_model(declarations: &str, guard: &str, update: &str) -> String {
    format!("{declarations} module m x : [0..1]; [] {guard} -> {update}; endmodule")
}

fn get_error(model: &str) -> String {
    read(model, "Pmax=? [F x=1]", usize::MAX).err().map(|e| e.to_string()).unwrap_or_default()
}

#[test]
fn nesting_is_read_up_to_a_limit() {
    let nest = |prefix: &str, core: &str, suffix: &str, depth| {
        format!("{}{core}{}", prefix.repeat(depth), suffix.repeat(depth))
    };
    for depth in [130, 190, 390, 100_000] {
        let formulas: String = (0..depth).map(|k| format!("formula f{k} = f{};", k + 1)).collect();
        for model in [
            make_model("", &nest("(", "x=0", ")", depth), "true"),
            make_model("", &nest("!", "x=0", "", depth), "true"),
            make_model("", &nest("x=0 => ", "x=0", "", depth), "true"),
            make_model("", &nest("(x=0 ? ", "x=0", " : false)", depth), "true"),
            make_model("", &nest("(", "x=0", "=true & x=0 | x=1 <=> true)", depth), "true"),
            make_model("", "true", &format!("x'={}", nest("min(1, ", "x", ")", depth))),
            make_model("", "true", &nest("1 : (", "x'=1", ")", depth)),
            make_model("", "true", &format!("x'={}", nest("(1 : ", "1", ")", depth))),
            make_model(&format!("{formulas} formula f{depth} = true;"), "f0", "true"),
            make_model(&format!("system {} endsystem", nest("(", "m", ")", depth)), "true", "true"),
        ] {
            let error = get_error(&model);
            let is_limit = error.contains("the limit of 400");
            assert!(
                if error.is_empty() { depth < 400 } else { is_limit && depth > 190 },
                "{error}"
            );
        }
    }
}

#[test]
fn long_sequences_add_no_depth() {
    for guard in ["x=1 | ", "x + ", "x / 1 % 3 * ", "x=1 ? false : "] {
        let guard = guard.repeat(50_000) + "x=0";
        assert_eq!(get_error(&make_model("", &guard, "x'=1")), "");
    }
}

#[test]
fn exponential_growth_is_rejected_or_cancelled() {
    let formulas: String = (0..60).map(|k| format!("formula f{} = f{k} + f{k};", k + 1)).collect();
    let model = make_model(&format!("formula f0 = 0; {formulas}"), "true", "true");
    assert!(get_error(&model).contains("10,000,000 operands"));
    let model = "module m x : int; [] true -> x' = unif([0..2000000000]); endmodule";
    assert!(get_error(model).contains("the outcomes pass the limit"));
    let commands = "[a] true -> true;".repeat(20);
    let modules: String = (0..20).map(|k| format!("module m{k} {commands} endmodule ")).collect();
    assert!(get_error(&make_model(&modules, "true", "true")).contains("in too many ways"));
    let model = "module m x : int; [] true -> x' = x + 1; endmodule";
    assert_eq!(read(model, "Pmax=? [F x<0]", 1).err(), Some(Error::Interrupted));
}

#[test]
fn large_expressions_shorten_the_interval_of_the_monitor() {
    let guard = "x>=0 & ".repeat(50_000);
    let model = format!("module m x : [0..20]; [] {guard} x<20 -> x'=x+1; endmodule");
    assert_eq!(read(&model, "Pmax=? [F x=20]", 5).err(), Some(Error::Interrupted));
}
