//! Phantom tic-tac-toe and Dark Hex, with each player's view of the board as the infoset.
//!
//! A player observes their own marks. An opponent's mark is revealed when the player tries to mark
//! its cell. A state does not include the order of the moves, so billions of histories become a
//! small graph. Infosets and actions have the names of OpenSpiel's observations and actions, so a
//! strategy transfers by name.

use hashbrown::HashMap;

use crate::model::graph::{NodeKind, Successor, Transition, TransitionSystem, explore};
use crate::model::infosets::{ActionSetId, Infoset, InfosetId, Labels};
use crate::numerics::rng::Rng;
use crate::runtime::error::require;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, Result, SolveContext};

/// A set of cells, with one bit for each cell in row-major order.
type Bitboard = u32;

const MAX_CELL_COUNT: usize = 26;
const MARK_SYMBOLS: [char; 2] = ['x', 'o'];
/// The number of random boards for each pair of mark counts in the size estimate.
const BOARD_SAMPLE_COUNT: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BoardGame {
    /// A player wins with three marks in a line.
    TicTacToe,
    /// Player 1 wins by connecting the first and last row, and player 2 the first and last column.
    Hex,
}

#[derive(Clone, Copy, Debug)]
pub struct Phantom {
    pub game: BoardGame,
    pub row_count: usize,
    pub column_count: usize,
    /// Whether a player who tries to mark an occupied cell loses the turn.
    pub is_abrupt: bool,
    /// The payoff if player 1 wins. A win of player 2 has the negated payoff.
    pub first_player_win_payoff: f64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct State {
    marks: [Bitboard; 2],
    /// The marks of either player that have been revealed to the opponent.
    revealed_cells: Bitboard,
    current_player: u8,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Observation {
    player: u8,
    /// Each player's marks that are visible to `player`.
    visible_marks: [Bitboard; 2],
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ActionSetKey {
    player: u8,
    legal_cells: Bitboard,
}

struct GraphSize {
    node_count: f64,
    edge_count: f64,
}

/// Returns the indices of the cells in `bitboard`, in ascending order.
fn iterate_cells(bitboard: Bitboard) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(bitboard), |bits| Some(bits & bits.wrapping_sub(1)))
        .take_while(|&bits| bits != 0)
        .map(|bits| bits.trailing_zeros() as usize)
}

fn compute_binomial(n: usize, k: usize) -> f64 {
    (0..k).map(|i| (n - i) as f64 / (i + 1) as f64).product()
}

struct PhantomSystem {
    parameters: Phantom,
    all_cells: Bitboard,
    /// For tic-tac-toe, all lines of three cells.
    winning_lines: Vec<Bitboard>,
    /// For Hex, the neighbors of each cell.
    neighbors: Vec<Bitboard>,
    /// For Hex, the two borders that each player must connect.
    borders: [[Bitboard; 2]; 2],
    infosets: HashMap<Observation, InfosetId>,
    action_sets: HashMap<ActionSetKey, ActionSetId>,
}

impl PhantomSystem {
    fn new(parameters: Phantom) -> Self {
        let (row_count, column_count) =
            (parameters.row_count as isize, parameters.column_count as isize);
        let get_cell_mask = |row, column| -> Bitboard {
            let is_on_board = (0..row_count).contains(&row) && (0..column_count).contains(&column);
            if is_on_board { 1 << (row * column_count + column) } else { 0 }
        };
        let mut winning_lines = Vec::new();
        let mut neighbors = Vec::new();
        for row in 0..row_count {
            for column in 0..column_count {
                // The two adjacent cells along a direction, which is a row and a column offset.
                let get_adjacent_mask = |[row_offset, column_offset]: [isize; 2]| {
                    get_cell_mask(row + row_offset, column + column_offset)
                        | get_cell_mask(row - row_offset, column - column_offset)
                };
                let lines = [[0, 1], [1, 0], [1, -1], [1, 1]]
                    .map(|direction| get_cell_mask(row, column) | get_adjacent_mask(direction));
                winning_lines.extend(lines.into_iter().filter(|line| line.count_ones() == 3));
                neighbors.push([[0, 1], [1, 0], [1, -1]].into_iter().map(get_adjacent_mask).sum());
            }
        }
        let get_row_mask = |row| (0..column_count).map(|column| get_cell_mask(row, column)).sum();
        let get_column_mask = |column| (0..row_count).map(|row| get_cell_mask(row, column)).sum();
        Self {
            parameters,
            all_cells: (1 << (row_count * column_count)) - 1,
            winning_lines,
            neighbors,
            borders: [
                [get_row_mask(0), get_row_mask(row_count - 1)],
                [get_column_mask(0), get_column_mask(column_count - 1)],
            ],
            infosets: HashMap::new(),
            action_sets: HashMap::new(),
        }
    }

    fn has_won(&self, player: usize, marks: Bitboard) -> bool {
        if self.parameters.game == BoardGame::TicTacToe {
            return self.winning_lines.iter().any(|line| line & !marks == 0);
        }
        // Breadth-first search over `marks`, from one of the player's borders.
        let [source_border, target_border] = self.borders[player];
        let mut visited_cells = 0;
        let mut frontier = marks & source_border;
        while frontier != 0 {
            visited_cells |= frontier;
            let adjacent_cells =
                iterate_cells(frontier).fold(0, |mask, cell| mask | self.neighbors[cell]);
            frontier = adjacent_cells & marks & !visited_cells;
        }
        visited_cells & target_border != 0
    }

    /// Returns the successor of `state` after the current player tries to mark `cell_mask`.
    fn apply_move(&self, mut state: State, cell_mask: Bitboard) -> Successor<State> {
        let player = usize::from(state.current_player);
        if state.marks[1 - player] & cell_mask != 0 {
            state.revealed_cells |= cell_mask;
            state.current_player ^= u8::from(self.parameters.is_abrupt);
            return Successor::State(state);
        }
        state.marks[player] |= cell_mask;
        if self.has_won(player, state.marks[player]) {
            // Adding 0.0 turns -0.0 into 0.0.
            Successor::Terminal([1.0, -1.0][player] * self.parameters.first_player_win_payoff + 0.0)
        } else if state.marks[0] | state.marks[1] == self.all_cells {
            Successor::Terminal(0.0)
        } else {
            Successor::State(State { current_player: 1 - state.current_player, ..state })
        }
    }

    /// Returns the cells that appear empty in `observation`.
    fn compute_legal_cells(&self, observation: Observation) -> Bitboard {
        self.all_cells & !(observation.visible_marks[0] | observation.visible_marks[1])
    }

    fn format_action(&self, player: u8, cell: usize) -> String {
        let (row, column) =
            (cell / self.parameters.column_count, cell % self.parameters.column_count);
        match self.parameters.game {
            BoardGame::TicTacToe => {
                format!("{}({row},{column})", MARK_SYMBOLS[usize::from(player)])
            }
            BoardGame::Hex => format!("{}{}", char::from(b'a' + column as u8), row + 1),
        }
    }

    fn format_observation(&self, Observation { player, visible_marks }: Observation) -> String {
        let mut name = format!("P{}", player + 1);
        for cell in iterate_cells(self.all_cells) {
            if cell % self.parameters.column_count == 0 {
                name.push(if cell == 0 { ' ' } else { '\n' });
            }
            let owner = visible_marks.iter().position(|marks| marks >> cell & 1 == 1);
            name.push(owner.map_or('.', |owner| MARK_SYMBOLS[owner]));
        }
        name
    }

    fn add_infoset(&mut self, observation: Observation, labels: &mut Labels) -> InfosetId {
        let player = observation.player;
        let key = ActionSetKey { player, legal_cells: self.compute_legal_cells(observation) };
        if !self.action_sets.contains_key(&key) {
            let actions =
                iterate_cells(key.legal_cells).map(|cell| self.format_action(player, cell));
            let action_set = labels.add_action_set(actions);
            self.action_sets.insert(key, action_set);
        }
        let infoset = labels.push_infoset(Infoset {
            name: self.format_observation(observation),
            action_set: self.action_sets[&key],
            agent: player.into(),
            view: None,
        });
        self.infosets.insert(observation, infoset);
        infoset
    }

    /// Returns a Monte Carlo estimate of the graph's size: the number of boards without a winner,
    /// times the number of sets of revealed marks that are consistent with the turn order.
    fn estimate_size(&self) -> GraphSize {
        let mut rng = Rng::new(0);
        let mut cells: Vec<_> = iterate_cells(self.all_cells).collect();
        let cell_count = cells.len();
        let turns_per_reveal = usize::from(self.parameters.is_abrupt);
        let to_bitboard = |cells: &[usize]| cells.iter().map(|cell| 1 << cell).sum();
        let mut size = GraphSize { node_count: 0.0, edge_count: 0.0 };
        // The board has `x` marks of player 1 and `o` marks of player 2.
        for (x, o) in (0..cell_count).flat_map(|x| (0..cell_count - x).map(move |o| (x, o))) {
            let nonterminal_samples = (0..BOARD_SAMPLE_COUNT).filter(|_| {
                rng.shuffle(&mut cells);
                !self.has_won(0, to_bitboard(&cells[..x]))
                    && !self.has_won(1, to_bitboard(&cells[x..x + o]))
            });
            let nonterminal_fraction =
                nonterminal_samples.count() as f64 / BOARD_SAMPLE_COUNT as f64;
            let board_count = nonterminal_fraction
                * compute_binomial(cell_count, x)
                * compute_binomial(cell_count - x, o);
            for (revealed_x, revealed_o) in (0..=x).flat_map(|i| (0..=o).map(move |j| (i, j))) {
                let x_turn_count = x + turns_per_reveal * revealed_o;
                let o_turn_count = o + turns_per_reveal * revealed_x;
                let is_x_turn = x_turn_count == o_turn_count;
                if is_x_turn || x_turn_count == o_turn_count + 1 {
                    let state_count = board_count
                        * compute_binomial(x, revealed_x)
                        * compute_binomial(o, revealed_o);
                    let visible_count = if is_x_turn { x + revealed_o } else { o + revealed_x };
                    size.node_count += state_count;
                    size.edge_count += state_count * (cell_count - visible_count) as f64;
                }
            }
        }
        size
    }
}

impl TransitionSystem for PhantomSystem {
    type State = State;

    fn expand(
        &mut self,
        state: State,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<State>>,
    ) -> Result<NodeKind> {
        let State { marks, revealed_cells, current_player } = state;
        let visible_marks = [0, 1].map(|player| {
            marks[usize::from(player)] & if player == current_player { !0 } else { revealed_cells }
        });
        let observation = Observation { player: current_player, visible_marks };
        let legal_cells = iterate_cells(self.compute_legal_cells(observation));
        transitions
            .extend(legal_cells.map(|cell| Transition::from(self.apply_move(state, 1 << cell))));
        let infoset = self.infosets.get(&observation).copied();
        Ok(NodeKind::Decision(infoset.unwrap_or_else(|| self.add_infoset(observation, labels))))
    }
}

impl Phantom {
    /// Returns OpenSpiel's name of the game, or a description if OpenSpiel lacks the game.
    fn format_title(&self) -> String {
        let Self { game, row_count: rows, column_count: columns, is_abrupt: abrupt, .. } = *self;
        match game {
            BoardGame::Hex => {
                let variant = if abrupt { "adh" } else { "cdh" };
                format!("dark_hex(gameversion={variant},num_cols={columns},num_rows={rows})")
            }
            BoardGame::TicTacToe if rows == 3 && columns == 3 => {
                let variant = if abrupt { "abrupt" } else { "classical" };
                format!("phantom_ttt(gameversion={variant})")
            }
            BoardGame::TicTacToe => {
                let variant = if abrupt { "Abrupt" } else { "Classical" };
                format!("{variant} phantom tic-tac-toe, {rows}x{columns}")
            }
        }
    }

    pub fn generate_problem(&self, context: &SolveContext) -> Result<Problem> {
        let Self { row_count: rows, column_count: columns, .. } = *self;
        require!(rows > 0, "rows", "must be at least 1");
        require!(columns > 0, "columns", "must be at least 1");
        require!(
            rows.saturating_mul(columns) <= MAX_CELL_COUNT,
            "rows",
            "a board of {rows} by {columns} exceeds the limit of {MAX_CELL_COUNT} cells"
        );
        let mut system = PhantomSystem::new(*self);
        let memory_limit = MemoryLimit::without_circuit();
        let size = system.estimate_size();
        memory_limit.check_graph_size("about", size.node_count, size.edge_count)?;
        let agents = vec!["player 1".into(), "player 2".into()];
        let labels = Labels { agents, ..Labels::with_title(self.format_title()) };
        let root = Successor::State(State::default());
        let builder = explore(&mut system, root, labels, &memory_limit, context)?;
        builder.finish(context).map(Problem::Graph)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn size_estimate_approximates_node_count() {
        for game in [BoardGame::TicTacToe, BoardGame::Hex] {
            for abrupt in [false, true] {
                let parameters = Phantom {
                    game,
                    row_count: 2,
                    column_count: 4,
                    is_abrupt: abrupt,
                    first_player_win_payoff: 1.0,
                };
                let problem = parameters.generate_problem(&SolveContext::default()).unwrap();
                let estimate = PhantomSystem::new(parameters).estimate_size();
                let ratio = estimate.node_count / problem.stored_node_count() as f64;
                assert!((0.8..1.3).contains(&ratio), "{parameters:?}: {ratio}");
            }
        }
    }
}
