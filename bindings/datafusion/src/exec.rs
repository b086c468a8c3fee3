//! The operator, as a node of a plan.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, LexOrdering, PhysicalExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, Time};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, PlanProperties, StatisticsArgs,
};
use futures::{TryStreamExt, stream};
use numasort::arrow::BatchSorter;
use numasort::{Control, Runtime};

use crate::disk::Disk;
use crate::keys::Keys;
use crate::resources::SessionResources;
use crate::running::Running;

/// Which rows one sort takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Scope {
    EachPartition,
    AllPartitions,
}

#[derive(Debug)]
pub(crate) struct NumasortExec {
    input: Arc<dyn ExecutionPlan>,
    scope: Scope,
    /// The sort that it stands for. That sort knows the keys, the limit and the properties.
    sort: SortExec,
    runtime: Runtime,
    metrics: ExecutionPlanMetricsSet,
}

impl NumasortExec {
    pub fn new(
        input: Arc<dyn ExecutionPlan>,
        scope: Scope,
        ordering: &LexOrdering,
        fetch: Option<usize>,
        runtime: Runtime,
    ) -> Self {
        let sorted_input = match scope {
            Scope::AllPartitions if input.output_partitioning().partition_count() != 1 => {
                Arc::new(CoalescePartitionsExec::new(Arc::clone(&input)))
            }
            _ => Arc::clone(&input),
        };
        let sort = SortExec::new(ordering.clone(), sorted_input)
            .with_preserve_partitioning(scope == Scope::EachPartition)
            .with_fetch(fetch);
        Self { input, scope, sort, runtime, metrics: ExecutionPlanMetricsSet::new() }
    }

    /// The rows that output `partition` sorts, with their `keys`.
    fn keyed_input(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
        keys: &Keys,
        time: &Time,
    ) -> Result<SendableRecordBatchStream> {
        let partitions = self.input.output_partitioning().partition_count();
        if self.scope == Scope::EachPartition || partitions == 1 {
            return Ok(keys.add_to_stream(self.input.execute(partition, context)?, time));
        }
        let start = |partition| {
            let input = Arc::clone(&self.input);
            let context = Arc::clone(&context);
            move || input.execute(partition, context)
        };
        Ok(keys.add_to_streams((0..partitions).map(start), time))
    }
}

impl DisplayAs for NumasortExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => writeln!(f, "{}", self.sort.expr()),
            _ => {
                let preserves = self.sort.preserve_partitioning();
                write!(f, "NumasortExec: expr=[{}], preserve_partitioning=[{preserves}]", self.sort.expr())?;
                self.fetch().map_or(Ok(()), |fetch| write!(f, ", fetch={fetch}"))
            }
        }
    }
}

impl ExecutionPlan for NumasortExec {
    fn name(&self) -> &str {
        "NumasortExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.sort.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::UnspecifiedDistribution])
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.sort.apply_expressions(f)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let [input] =
            children.try_into().map_err(|_| DataFusionError::Internal("a sort has one input".into()))?;
        Ok(Arc::new(Self::new(input, self.scope, self.sort.expr(), self.fetch(), self.runtime.clone())))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let mut metrics = self.metrics.clone_inner();
        // It has some only if it has run in our place.
        self.sort
            .metrics()
            .iter()
            .flat_map(MetricsSet::iter)
            .for_each(|metric| metrics.push(Arc::clone(metric)));
        Some(metrics)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.sort.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.sort.statistics_from_inputs(inputs, args)
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        self.sort.cardinality_effect()
    }

    fn fetch(&self) -> Option<usize> {
        self.sort.fetch()
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let environment = context.runtime_env();
        let is_confined = !environment.disk_manager.tmp_files_enabled()
            && !matches!(environment.memory_pool.memory_limit(), MemoryLimit::Infinite);
        if is_confined && self.fetch().is_some() {
            // DataFusion's heap needs less memory than we do, and here we could not spill.
            return self.sort.execute(partition, context);
        }
        let schema = self.schema();
        let keys = Keys::new(&schema, self.sort.expr())?;
        let manager = Arc::clone(&environment.disk_manager);
        let fan_in = Some(manager.max_spill_merge_fan_in()).filter(|&limit| limit > 0);
        let running = Running {
            control: Control::new(),
            disk: Disk::new(manager),
            metrics: BaselineMetrics::new(&self.metrics, partition),
            schema: Arc::clone(&schema),
        };
        let runtime = self.runtime.with_control(running.control.clone());
        let sorter = BatchSorter::builder(&runtime, Arc::clone(&keys.schema), &keys.by)
            .batch_rows(context.session_config().batch_size())
            .limit(self.fetch().unwrap_or(usize::MAX))
            .fan_in(fan_in.unwrap_or(usize::MAX))
            .file_resources(SessionResources::new(
                &context,
                &self.metrics,
                partition,
                Arc::clone(&running.disk),
            )?)
            .build()?;
        let input = self.keyed_input(partition, context, &keys, running.metrics.elapsed_compute())?;
        let batches = stream::once(async move {
            let sorted = running.sort(input, sorter).await?;
            Result::<_>::Ok(stream::try_unfold((running, sorted), Running::next))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, batches.try_flatten())))
    }
}
