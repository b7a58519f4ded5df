//! An atom's first features: of its element and, in some models, of the structure's charge and spin.

use mlipd_atoms::Condition;

use super::linear::{Block, Sum};
use super::module::Module;
use super::{Lowering, ONE, network};
use crate::Result;
use crate::checkpoint::Value;
use crate::irreps::Irrep;
use crate::program::{Feature, Operation, RadialLayer, Term};

impl Lowering {
    pub(super) fn embedding(&mut self, model: &Module) -> Result<Vec<Block>> {
        let module = Module::open(&model.field("node_embedding")?, "mace", &["LinearNodeEmbeddingBlock"])?;
        let sums = self.linear_of_element(&module.knowing(&["linear"])?.field("linear")?)?;
        let mut blocks = self.finish(sums);
        if let Some(joint) = model.get("joint_embedding") {
            let [Block { feature, .. }] = &mut blocks[..] else {
                return Err(joint.malformed("does not fit its input"));
            };
            let sum = Operation::Sum(vec![*feature, self.joint_embedding(&joint)?]);
            *feature = self.graph.push_like(*feature, sum);
        }
        Ok(blocks)
    }

    fn joint_embedding(&mut self, value: &Value) -> Result<Feature> {
        let module = Module::open(value, "mace", &["GenericJointEmbedding"])?.knowing(&["embedders", "project"])?;
        let embedders = Module::open(&module.field("embedders")?, "torch", &["ModuleDict"])?;
        let specs = module.field("specs")?.entries()?;
        let mut features = Vec::new();
        for (name, spec) in specs {
            let condition = match name {
                "total_charge" => Condition::Charge,
                "total_spin" => Condition::Spin,
                _ => return Err(module.unsupported(&format!("the input {name:?} (it knows total_charge, total_spin)"))),
            };
            if spec.field("per")?.text()? != "graph" {
                return Err(module.unsupported(&format!("a {name} for each atom")));
            }
            features.push(match spec.field("type")?.text()? {
                "categorical" => self.categorical(&embedders.field(name)?, condition, &spec)?,
                "continuous" => {
                    let number = self.graph.push(0, 1, Operation::Condition { condition, first: None });
                    self.dense(&embedders.field(name)?, vec![number])?
                }
                other => return Err(module.unsupported(&format!("a {other:?} {name}"))),
            });
            self.graph.check_length()?;
        }
        self.dense(&module.field("project")?, features)
    }

    /// A `torch.nn.Embedding`, whose row is the value plus an offset.
    fn categorical(&mut self, value: &Value, condition: Condition, spec: &Value) -> Result<Feature> {
        let module = Module::open(value, "torch", &["Embedding"])?.knowing(&["weight"])?;
        let offset = spec.get("offset").map_or(Ok(0.0), |offset| offset.number())?;
        if module.get("max_norm").is_some() || offset.fract() != 0.0 {
            return Err(module.unsupported("a max_norm or a fractional offset"));
        }
        let weights = network::matrix(&mut self.graph, &module)?;
        let input = self.graph.push(0, weights.rows, Operation::Condition { condition, first: Some(-offset as i32) });
        Ok(self.graph.push(0, weights.columns, Operation::Linear(vec![Term { input, weights }])))
    }

    /// A `torch.nn.Sequential` on scalars that stand side by side.
    fn dense(&mut self, value: &Value, mut inputs: Vec<Feature>) -> Result<Feature> {
        let layers = network::sequential(&mut self.graph, value)?;
        if layers.is_empty() || layers.iter().any(|layer| layer.norm.is_some()) {
            return Err(value.malformed("has no layers, or a layer norm"));
        }
        for RadialLayer { weights, bias, activation, .. } in layers {
            let mut terms = Vec::from_iter(bias.map(|weights| Term { input: ONE, weights }));
            let mut first = 0;
            for input in inputs {
                terms.push(Term { input, weights: weights.rows(first, self.graph[input].channels) });
                first += self.graph[input].channels;
            }
            if first != weights.rows {
                return Err(value.malformed("does not fit its input"));
            }
            inputs = vec![self.activated(Sum { irrep: Irrep::SCALAR, channels: weights.columns, terms }, activation)];
        }
        Ok(inputs[0])
    }
}
