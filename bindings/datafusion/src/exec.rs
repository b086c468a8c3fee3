//! The operator. It collects batches on the async side, and does all that takes time on other threads.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr};
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput,
};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, PlanProperties,
    StatisticsArgs,
};
use futures::{TryStreamExt, stream};
use numasort::arrow::{BatchSorter, SortedBatches};
use numasort::{Control, Runtime};

use crate::disk::Disk;
use crate::resources::SessionResources;
use crate::thread::on_own_thread;

#[derive(Debug)]
pub(crate) struct NumasortExec {
    /// The sort that it stands for. That is never run, but knows the input, the keys and the properties.
    sort: SortExec,
    runtime: Runtime,
    metrics: ExecutionPlanMetricsSet,
}

impl NumasortExec {
    pub fn new(sort: SortExec, runtime: Runtime) -> Self {
        Self { sort, runtime, metrics: ExecutionPlanMetricsSet::new() }
    }
}

impl DisplayAs for NumasortExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => writeln!(f, "{}", self.sort.expr()),
            _ => write!(
                f,
                "NumasortExec: expr=[{}], preserve_partitioning=[{}]",
                self.sort.expr(),
                self.sort.preserve_partitioning()
            ),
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
        self.sort.children()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.sort.input_distribution_requirements()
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
        let sort = SortExec::new(self.sort.expr().clone(), input)
            .with_preserve_partitioning(self.sort.preserve_partitioning());
        Ok(Arc::new(Self::new(sort, self.runtime.clone())))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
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
        CardinalityEffect::Equal
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (schema, control) = (self.schema(), Control::new());
        let keys = Keys::new(&schema, self.sort.expr())?;
        let manager = Arc::clone(&context.runtime_env().disk_manager);
        let fan_in = match manager.max_spill_merge_fan_in() {
            0 => usize::MAX,
            limit => limit,
        };
        let disk = Disk::new(manager);
        let sorter = BatchSorter::builder(
            &self.runtime.with_control(control.clone()),
            Arc::clone(&keys.schema),
            &keys.by,
        )
        .batch_rows(context.session_config().batch_size())
        .fan_in(fan_in)
        .resources(SessionResources::new(
            &context,
            Arc::clone(&keys.schema),
            &self.metrics,
            partition,
            Arc::clone(&disk),
        ))
        .build()?;
        let input = self.sort.input().execute(partition, context)?;
        let running = Running {
            control,
            disk,
            metrics: BaselineMetrics::new(&self.metrics, partition),
            schema: Arc::clone(&schema),
        };
        let batches = stream::once(async move {
            let sorted = running.sort(input, sorter, keys).await?;
            Result::<_>::Ok(stream::try_unfold((running, sorted), Running::next))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, batches.try_flatten())))
    }
}

/// The keys as columns. Those that are computed travel behind the input's.
struct Keys {
    schema: SchemaRef,
    by: Vec<(usize, SortOptions)>,
    computed: Vec<Arc<dyn PhysicalExpr>>,
}

impl Keys {
    fn new(input: &Schema, ordering: &LexOrdering) -> Result<Self> {
        let (mut fields, mut by, mut computed) = (input.fields().to_vec(), Vec::new(), Vec::new());
        for key in ordering {
            let column = key.expr.downcast_ref::<Column>().map(Column::index);
            by.push((column.unwrap_or(fields.len()), key.options));
            if column.is_none() {
                fields.push(Arc::new(Field::new(
                    format!("key {}", by.len()),
                    key.expr.data_type(input)?,
                    true,
                )));
                computed.push(Arc::clone(&key.expr));
            }
        }
        Ok(Self {
            schema: Arc::new(Schema::new_with_metadata(fields, input.metadata().clone())),
            by,
            computed,
        })
    }

    fn add_to(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let computed = self.computed.iter().map(|key| key.evaluate(&batch)?.into_array(batch.num_rows()));
        let columns = batch.columns().iter().cloned().map(Ok).chain(computed).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}

/// One partition's sort. Dropping it cancels whatever is under way, and removes its files.
struct Running {
    control: Control,
    disk: Arc<Disk>,
    metrics: BaselineMetrics,
    schema: SchemaRef,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.control.cancel();
        self.disk.close();
    }
}

/// DataFusion's own errors come back as they were.
fn unwrapped(error: ArrowError) -> DataFusionError {
    match error {
        ArrowError::ExternalError(inner) => {
            inner.downcast().map_or_else(DataFusionError::External, |own| *own)
        }
        ArrowError::IoError(_, inner) => inner.downcast().unwrap_or_else(DataFusionError::IoError),
        other => other.into(),
    }
}

impl Running {
    async fn blocking<R: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<R, ArrowError> + Send + 'static,
    ) -> Result<R> {
        let time = self.metrics.elapsed_compute().clone();
        let timed = move || {
            let _timer = time.timer();
            work()
        };
        on_own_thread(timed).await?.map_err(unwrapped)
    }

    async fn sort(
        &self,
        mut input: SendableRecordBatchStream,
        mut sorter: BatchSorter,
        keys: Keys,
    ) -> Result<SortedBatches> {
        while let Some(batch) = input.try_next().await? {
            let batch = keys.add_to(batch)?;
            if !sorter.try_push(&batch)? {
                sorter = self.blocking(move || sorter.push(batch).map(|()| sorter)).await?;
            }
        }
        drop(input);
        self.blocking(move || sorter.finish()).await
    }

    async fn next(
        (this, mut sorted): (Self, SortedBatches),
    ) -> Result<Option<(RecordBatch, (Self, SortedBatches))>> {
        // Batches that are ready would otherwise keep the task from ever yielding.
        tokio::task::coop::consume_budget().await;
        let next;
        (next, sorted) = if sorted.is_ready() {
            (sorted.next().transpose().map_err(unwrapped)?, sorted)
        } else {
            this.blocking(move || Ok((sorted.next().transpose()?, sorted))).await?
        };
        let Some(batch) = next else { return Ok(None) };
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let columns = batch.columns()[..this.schema.fields().len()].to_vec();
        let batch = RecordBatch::try_new_with_options(Arc::clone(&this.schema), columns, &options)?;
        Ok(Some((batch.record_output(&this.metrics), (this, sorted))))
    }
}
