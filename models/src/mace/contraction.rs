//! MACE's symmetric contraction (Batatia and others, NeurIPS 2022), as a channel-wise polynomial.

use std::collections::BTreeMap;

use mlipd_so3::NOISE;

use super::linear::Block;
use super::module::Module;
use crate::Result;
use crate::checkpoint::Value;
use crate::irreps::Irrep;
use crate::program::{Graph, Operation, Parameter, PolynomialOrder, PolynomialTerm, Weights};

/// About the bytes of one term: in the map that sums it, and then in the program.
const TERM_COST: usize = 256;

/// `elements` is 1 where all share their weights.
pub(super) fn lower(graph: &mut Graph, value: &Value, inputs: &[Block], elements: usize) -> Result<Vec<Block>> {
    let module = Module::open(value, "mace", &["SymmetricContraction"])?;
    let module = module.knowing(&["contractions", "internal_weights", "shared_weights"])?;
    let (outputs, contractions) = (module.irreps("irreps_out")?, module.list("contractions")?);
    if !module.irreps("irreps_in")?.into_iter().eq(inputs.iter().map(|block| (block.channels, block.irrep)))
        || outputs.len() != contractions.len()
    {
        return Err(module.malformed("does not fit its input"));
    }
    let variables = inputs.iter().map(|block| block.irrep.components()).sum();
    let block = |((channels, irrep), value): ((usize, Irrep), &Value)| {
        let orders = orders(graph, value, Shape { components: irrep.components(), variables, elements, channels })?;
        let operation = Operation::Polynomial { inputs: inputs.iter().map(|block| block.feature).collect(), orders };
        Ok(Block { feature: graph.push(irrep.degree, channels, operation), irrep, channels })
    };
    outputs.into_iter().zip(&contractions).map(block).collect()
}

struct Shape {
    components: usize,
    variables: usize,
    elements: usize,
    channels: usize,
}

fn orders(graph: &mut Graph, value: &Value, shape: Shape) -> Result<Vec<PolynomialOrder>> {
    // The three `graph` and `contractions` members are generated code for the formula that this file lowers.
    let known = ["U_matrix_*", "weights*", "graph_opt_main", "contractions_weighting", "contractions_features"];
    let module = Module::open(value, "mace", &["Contraction"])?.knowing(&known)?;
    let lower_orders = Module::open(&module.field("weights")?, "torch", &["ParameterList"])?;
    let correlation = module.field("correlation")?.count()?;
    let mut orders = Vec::new();
    for order in 1..=correlation {
        let basis = module.field(&format!("U_matrix_{order}"))?.tensor()?;
        // An order that cannot reach this irrep has a placeholder of zeros.
        if basis.values.iter().all(|constant| constant == 0.0) {
            continue;
        }
        let weights = match correlation - order {
            0 => module.field("weights_max")?.tensor()?,
            below => lower_orders.field(&(below - 1).to_string())?.tensor()?,
        };
        let rows = basis.shape.last().copied().unwrap_or(0);
        let leading = (shape.components > 1).then_some(shape.components);
        let expected = leading.into_iter().chain(std::iter::repeat_n(shape.variables, order)).chain([rows]);
        if !basis.shape.iter().copied().eq(expected) || weights.shape != [shape.elements, rows, shape.channels] {
            return Err(module
                .unsupported(&format!("weights of shape {:?} on a basis of shape {:?}", weights.shape, basis.shape)));
        }
        let stride = if shape.elements > 1 { rows * shape.channels } else { 0 };
        let weights = Weights::matrix(graph.add_parameter(weights), rows, shape.channels).by_element(stride);
        orders.push(PolynomialOrder { weights, terms: symmetrise(&module, &basis, order, shape.variables)? });
    }
    Ok(orders)
}

/// Adds up the entries of a `[component][factor]…[row]` tensor that are the same monomial.
fn symmetrise(module: &Module, basis: &Parameter, order: usize, variables: usize) -> Result<Vec<PolynomialTerm>> {
    let rows = basis.shape[basis.shape.len() - 1];
    let mut monomials = Monomials::default();
    for (index, constant) in basis.values.iter().enumerate().filter(|(_, constant)| *constant != 0.0) {
        let mut rest = index / rows;
        let mut factors = Vec::with_capacity(order);
        for _ in 0..order {
            factors.push(rest % variables);
            rest /= variables;
        }
        monomials.add(module, rest, factors, index % rows, constant)?;
    }
    Ok(monomials.terms())
}

/// The constant of each (component, factors, row).
#[derive(Clone, Default)]
pub(super) struct Monomials(BTreeMap<(usize, Vec<usize>, usize), f64>);

impl Monomials {
    pub fn add(
        &mut self,
        module: &Module,
        component: usize,
        mut factors: Vec<usize>,
        row: usize,
        constant: f64,
    ) -> Result<()> {
        factors.sort_unstable();
        let known = self.0.len();
        *self.0.entry((component, factors, row)).or_default() += constant;
        module.spend((self.0.len() - known) * TERM_COST)
    }

    pub fn terms(self) -> Vec<PolynomialTerm> {
        let kept = self.0.into_iter().filter(|(_, constant)| constant.abs() > NOISE || constant.is_nan());
        kept.map(|((component, factors, row), constant)| PolynomialTerm { component, factors, row, constant }).collect()
    }
}
