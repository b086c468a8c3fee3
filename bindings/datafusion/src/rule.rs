//! The optimizer rule. It runs last, when the plan's sorts are settled.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::statistics::StatisticsContext;
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, StatisticsArgs, replace_children_if_necessary,
};
use numasort::Runtime;

use crate::exec::{NumasortExec, Scope};

type Plan = Arc<dyn ExecutionPlan>;

/// With a runtime, or for the shared one.
#[derive(Debug)]
pub(crate) struct Rule(pub Option<Runtime>);

/// A limit is left to DataFusion's heap if it keeps fewer rows than this, or fewer than one in so many of the input.
/// On `lineitem` in memory, the heap takes as long for one row in 2,000 as our sort does for one in 64, or longer.
const LEAST_FETCH: usize = 1000;
const MOST_ROWS_PER_FETCHED: usize = 1000;
/// The same share where the input's size is a guess, or where the heap tells the scan what to skip. On a file that is
/// clustered by the key, the scan then reads little more than the rows that are kept.
const MOST_ROWS_PER_FETCHED_IN_DOUBT: usize = 16;

/// Whether some node below `sort` filters by the worst row in the sort's heap.
fn prunes_input(sort: &SortExec) -> Result<bool> {
    let Some(id) = sort.dynamic_expressions_produced().first().and_then(|filter| filter.expression_id())
    else {
        return Ok(false);
    };
    sort.input().exists(|node| {
        let search = node.apply_expressions(&mut |expression| {
            let is_found = expression.exists(|part| Ok(part.expression_id() == Some(id)))?;
            Ok(if is_found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        });
        Ok(search? == TreeNodeRecursion::Stop)
    })
}

/// Whether to sort all of `sort`'s input for its first `fetch` rows. If the input's size is unknown, the answer is no.
fn keeps_much(sort: &SortExec, fetch: usize) -> Result<bool> {
    let input = sort.input();
    // The heap orders unions otherwise than full sorts do, and a larger limit must not change the first rows.
    let is_union =
        |key: &PhysicalSortExpr| matches!(key.expr.data_type(&input.schema()), Ok(DataType::Union(..)));
    // With input that is in the order of the first key, DataFusion stops reading early.
    if fetch < LEAST_FETCH
        || sort.expr().iter().any(is_union)
        || input.equivalence_properties().ordering_satisfy([sort.expr().first().clone()])?
    {
        return Ok(false);
    }
    let rows = StatisticsContext::new().compute(&**input, &StatisticsArgs::new())?.num_rows;
    let is_sure = rows.is_exact() == Some(true) && !prunes_input(sort)?;
    let most_per_fetched = if is_sure { MOST_ROWS_PER_FETCHED } else { MOST_ROWS_PER_FETCHED_IN_DOUBT };
    Ok(rows.get_value().is_some_and(|rows| rows / most_per_fetched <= fetch))
}

/// The plan as a sort that is ours: it must read all of its input, keeps much of that, and has keys that we can sort.
fn as_our_sort(plan: &Plan) -> Result<Option<&SortExec>> {
    let Some(sort) = plan.downcast_ref::<SortExec>() else { return Ok(None) };
    let input = sort.input();
    let schema = input.schema();
    let fields = sort.expr().iter().map(|key| key.expr.data_type(&schema).map(SortField::new));
    let is_ours = !input.boundedness().is_unbounded()
        && !input.equivalence_properties().ordering_satisfy(sort.expr().clone())?
        && sort.fetch().map_or(Ok(true), |fetch| keeps_much(sort, fetch))?
        && RowConverter::supports_fields(&fields.collect::<Result<Vec<_>>>()?);
    Ok(is_ours.then_some(sort))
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

    fn exec(&self, sort: &SortExec, scope: Scope, fetch: Option<usize>) -> Result<Plan> {
        // One sort of all partitions joins them itself, after it has computed their keys.
        let joining = sort.input().downcast_ref::<CoalescePartitionsExec>();
        let joining = joining.filter(|joining| scope == Scope::AllPartitions && joining.fetch().is_none());
        let input = joining.map_or(sort.input(), CoalescePartitionsExec::input);
        Ok(Arc::new(NumasortExec::new(Arc::clone(input), scope, sort.expr(), fetch, self.runtime()?)))
    }

    /// For a sort of each partition, perhaps under projections: the same with one sort of all partitions, which keeps
    /// `fetch` rows.
    fn as_one_sort(&self, plan: &Plan, fetch: Option<usize>) -> Result<Option<Plan>> {
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            let Some(sorted) = self.as_one_sort(projection.input(), fetch)? else { return Ok(None) };
            // A projection that was made anew from its expressions would lose its schema's metadata.
            return replace_children_if_necessary(Arc::clone(plan), vec![sorted]).map(Some);
        }
        // A smaller limit for each partition is not one for all.
        let keeps_enough =
            |sort: &&SortExec| sort.fetch().unwrap_or(usize::MAX) >= fetch.unwrap_or(usize::MAX);
        let sort = as_our_sort(plan)?.filter(keeps_enough);
        sort.map(|sort| self.exec(sort, Scope::AllPartitions, fetch)).transpose()
    }

    fn replace(&self, plan: Plan) -> Result<Transformed<Plan>> {
        if let Some(merge) = plan.downcast_ref::<SortPreservingMergeExec>()
            && let Some(sorted) = self.as_one_sort(merge.input(), merge.fetch())?
            // A partition's sort may leave out a key that is constant there. One sort of all could not.
            && sorted.equivalence_properties().ordering_satisfy(merge.expr().clone())?
        {
            return Ok(Transformed::yes(sorted));
        }
        let Some(sort) = as_our_sort(&plan)? else { return Ok(Transformed::no(plan)) };
        let scope = if sort.preserve_partitioning() { Scope::EachPartition } else { Scope::AllPartitions };
        self.exec(sort, scope, sort.fetch()).map(Transformed::yes)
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
