//! The optimizer rule. It runs last, when the plan's sorts are settled.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, replace_children_if_necessary};
use numasort::Runtime;

use crate::exec::NumasortExec;

type Plan = Arc<dyn ExecutionPlan>;

/// With a runtime, or for the shared one.
#[derive(Debug)]
pub(crate) struct Rule(pub Option<Runtime>);

/// The plan as a sort that must read all of its input, by keys that we can sort.
fn as_full_sort(plan: &Plan) -> Result<Option<&SortExec>> {
    let Some(sort) = plan.downcast_ref::<SortExec>().filter(|sort| sort.fetch().is_none()) else {
        return Ok(None);
    };
    let (input, schema) = (sort.input(), sort.input().schema());
    let fields = sort.expr().iter().map(|key| key.expr.data_type(&schema).map(SortField::new));
    let is_full = !input.boundedness().is_unbounded()
        && !input.equivalence_properties().ordering_satisfy(sort.expr().clone())?;
    Ok((is_full && RowConverter::supports_fields(&fields.collect::<Result<Vec<_>>>()?)).then_some(sort))
}

impl Rule {
    fn runtime(&self) -> Result<Runtime> {
        static SHARED: OnceLock<Runtime> = OnceLock::new();
        if let Some(runtime) = self.0.as_ref().or(SHARED.get()) {
            return Ok(runtime.clone());
        }
        let runtime =
            Runtime::new().map_err(|error| datafusion::error::DataFusionError::External(error.into()))?;
        Ok(SHARED.get_or_init(|| runtime).clone())
    }

    /// For a sort of each partition, perhaps under projections: the same with one sort of all partitions.
    fn as_one_sort(&self, plan: &Plan) -> Result<Option<Plan>> {
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            let Some(sorted) = self.as_one_sort(projection.input())? else { return Ok(None) };
            // A projection that was made anew from its expressions would lose its schema's metadata.
            return replace_children_if_necessary(Arc::clone(plan), vec![sorted]).map(Some);
        }
        let Some(sort) = as_full_sort(plan)? else { return Ok(None) };
        let all = Arc::new(CoalescePartitionsExec::new(Arc::clone(sort.input())));
        Ok(Some(Arc::new(NumasortExec::new(SortExec::new(sort.expr().clone(), all), self.runtime()?))))
    }

    fn replace(&self, plan: Plan) -> Result<Transformed<Plan>> {
        if let Some(merge) = plan.downcast_ref::<SortPreservingMergeExec>().filter(|merge| merge.fetch().is_none())
            && let Some(sorted) = self.as_one_sort(merge.input())?
            // A partition's sort may leave out a key that is constant there. One sort of all could not.
            && sorted.equivalence_properties().ordering_satisfy(merge.expr().clone())?
        {
            return Ok(Transformed::yes(sorted));
        }
        Ok(match as_full_sort(&plan)? {
            Some(sort) => Transformed::yes(Arc::new(NumasortExec::new(sort.clone(), self.runtime()?))),
            None => Transformed::no(plan),
        })
    }
}

impl PhysicalOptimizerRule for Rule {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        plan.transform_down(|plan| self.replace(plan)).data()
    }

    fn name(&self) -> &str {
        "numasort"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
