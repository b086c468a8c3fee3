//! Seeded SQL gives the same results with the rule as without.

mod spills;
mod storage;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use datafusion::arrow::array::{
    ArrayRef, AsArray, ByteView, Float64Array, Int64Array, RecordBatch, StringArray, StringViewArray,
    UnionArray,
};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, Field, Int64Type, UnionFields};
use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::datasource::MemTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{FairSpillPool, GreedyMemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext, col};
use futures::StreamExt;
use numasort_datafusion::{Runtime, WithNumasort};

/// Columns of the view `t`, made from a small integer, a wide one, a float and a text.
const COLUMNS: [&str; 25] = [
    "small > 0",
    "arrow_cast(small, 'Int8')",
    "arrow_cast(small + 9, 'UInt16')",
    "arrow_cast(wide % 1000000, 'Int32')",
    "wide",
    "arrow_cast(small, 'Float16')",
    "arrow_cast(fraction, 'Float32')",
    "fraction",
    "arrow_cast(small, 'Decimal128(10, 2)')",
    "arrow_cast(wide, 'Decimal128(38, 15)')",
    "arrow_cast(wide, 'Decimal256(70, 45)')",
    "arrow_cast(arrow_cast(small, 'Int32'), 'Date32')",
    "arrow_cast(small + 9, 'Time64(Microsecond)')",
    "arrow_cast(wide, 'Timestamp(Nanosecond, None)')",
    "arrow_cast(wide, 'Duration(Nanosecond)')",
    "CASE WHEN small > 2 THEN INTERVAL '1 month' WHEN small < 0 THEN INTERVAL '40 days' END",
    "text",
    "arrow_cast(text, 'Utf8View')",
    "arrow_cast(text, 'LargeBinary')",
    "arrow_cast(small, 'Utf8View')",
    "arrow_cast(text, 'Dictionary(Int32, Utf8)')",
    "arrow_cast(small, 'List(Int64)')",
    "arrow_cast(CASE WHEN small > 0 THEN X'0001' WHEN small < 0 THEN X'ff00' END, 'FixedSizeBinary(2)')",
    "struct(small, text)",
    "NULL",
];

/// A test that has waited this long hangs.
const PATIENCE: Duration = Duration::from_secs(60);

async fn until(condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "the condition never held");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// SplitMix64.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB)
    }

    fn below(&mut self, bound: usize) -> usize {
        (self.next() >> 33) as usize % bound
    }

    fn key(&mut self, column: usize) -> String {
        format!("c{column} {} NULLS {}", ["ASC", "DESC"][self.below(2)], ["FIRST", "LAST"][self.below(2)])
    }
}

fn batch(ids: std::ops::Range<i64>) -> RecordBatch {
    let random = &mut Random(ids.start as u64);
    let mut draw = || -> Vec<Option<u64>> {
        ids.clone().map(|_| Some(random.next()).filter(|_| random.below(9) > 0)).collect()
    };
    let floats = [0.0, -0.0, 1.5, -7.25, f64::NAN, f64::NEG_INFINITY];
    let text =
        |bits: u64| format!("{}{}", ["", "\0", "a text too long for a view "][bits as usize % 3], bits >> 52);
    let columns: [(&str, ArrayRef); 5] = [
        ("id", Arc::new(Int64Array::from_iter_values(ids.clone()))),
        (
            "small",
            Arc::new(
                draw().iter().map(|bits| bits.map(|bits| (bits >> 60) as i64 - 8)).collect::<Int64Array>(),
            ),
        ),
        ("wide", Arc::new(draw().iter().map(|bits| bits.map(|bits| bits as i64)).collect::<Int64Array>())),
        (
            "fraction",
            Arc::new(
                draw()
                    .iter()
                    .map(|bits| bits.map(|bits| floats[(bits >> 9) as usize % 6]))
                    .collect::<Float64Array>(),
            ),
        ),
        ("text", Arc::new(draw().iter().map(|bits| bits.map(text)).collect::<StringArray>())),
    ];
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, array)| (name, array, true))).unwrap()
}

/// A session whose table `raw` has three partitions of `rows` rows each.
async fn session(rows: i64, environment: Option<RuntimeEnvBuilder>) -> SessionContext {
    let config = SessionConfig::new()
        .with_target_partitions(3)
        .with_batch_size(1000)
        .set_bool("datafusion.optimizer.prefer_hash_join", false);
    let mut state = SessionStateBuilder::new().with_default_features().with_config(config);
    if let Some(environment) = environment {
        state = state
            .with_runtime_env(environment.build_arc().unwrap())
            .with_numasort_on(Runtime::builder().threads(3).build().unwrap());
    }
    let context = SessionContext::new_with_state(state.build());
    let partition = |first: i64| {
        (first..first + rows)
            .step_by(1000)
            .map(|start| batch(start..(start + 1000).min(first + rows)))
            .collect()
    };
    let table = MemTable::try_new(batch(0..0).schema(), [0, rows, 2 * rows].map(partition).into()).unwrap();
    context.register_table("raw", Arc::new(table)).unwrap();
    let columns: Vec<_> =
        COLUMNS.iter().enumerate().map(|(index, column)| format!("{column} AS c{index}")).collect();
    context.sql(&format!("CREATE VIEW t AS SELECT id, {} FROM raw", columns.join(", "))).await.unwrap();
    context
}

async fn plan(context: &SessionContext, query: &str) -> Arc<dyn ExecutionPlan> {
    context
        .sql(query)
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap_or_else(|error| panic!("{query}: {error}"))
}

fn shown(plan: &Arc<dyn ExecutionPlan>) -> String {
    displayable(&**plan).indent(false).to_string()
}

fn spills(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let own =
        plan.metrics().filter(|_| plan.name() == "NumasortExec").and_then(|metrics| metrics.spill_count());
    own.unwrap_or(0) + plan.children().into_iter().map(spills).sum::<usize>()
}

/// Returns how often our sorts spilled.
async fn assert_same(theirs: &SessionContext, ours: &SessionContext, query: &str) -> usize {
    let plans = [plan(theirs, query).await, plan(ours, query).await];
    assert!(
        shown(&plans[1]).contains("NumasortExec") && !shown(&plans[1]).contains("SortExec"),
        "{}",
        shown(&plans[1])
    );
    let mut results = Vec::new();
    for (plan, context) in plans.iter().zip([theirs, ours]) {
        let batches = collect(Arc::clone(plan), context.task_ctx())
            .await
            .unwrap_or_else(|error| panic!("{query}: {error}"));
        results.push(concat_batches(&plan.schema(), &batches).unwrap());
    }
    assert!(results[0] == results[1] && results[0].num_rows() > 0, "{query}");
    assert_eq!(ours.runtime_env().memory_pool.reserved(), 0);
    spills(&plans[1])
}

fn with_pool(bytes: usize, is_fair: bool) -> Option<RuntimeEnvBuilder> {
    let builder = RuntimeEnvBuilder::new();
    Some(if is_fair {
        builder.with_memory_pool(Arc::new(FairSpillPool::new(bytes)))
    } else {
        builder.with_memory_pool(Arc::new(GreedyMemoryPool::new(bytes)))
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn order_by_every_type() {
    let theirs = session(3000, None).await;
    for (seed, environment, spills) in
        [(1, with_pool(1 << 30, false), false), (2, with_pool(300_000, true), true)]
    {
        let ours = session(3000, environment).await;
        let random = &mut Random(seed);
        for column in 0..COLUMNS.len() {
            let second = random.below(COLUMNS.len());
            let payload = random.below(COLUMNS.len());
            let query = format!(
                "SELECT id, c{column} AS a, c{payload} AS b FROM t ORDER BY {}, {}, id % 7, id",
                random.key(column),
                random.key(second)
            );
            assert_eq!(assert_same(&theirs, &ours, &query).await > 0, spills, "{query}");
        }
    }
}

/// On one thread, a union's sorts all join the fair pool before any starts. One that started early would get more
/// than its share, and might leave nothing for the merge above them.
#[tokio::test]
async fn windows_joins_and_unions() {
    let theirs = session(4000, None).await;
    for (environment, spills) in [(with_pool(1 << 30, true), false), (with_pool(1_000_000, true), true)] {
        let ours = session(4000, environment).await;
        let random = &mut Random(3);
        let mut spilled = 0;
        for column in [1, 7, 9, 17, 20] {
            let window = format!("OVER (PARTITION BY c2 ORDER BY {})", random.key(column));
            let query = format!("SELECT id, rank() {window}, sum(id) {window} FROM t ORDER BY id");
            spilled += assert_same(&theirs, &ours, &query).await;
        }
        for (join, column) in [("INNER", 3), ("LEFT", 17), ("FULL", 4)] {
            let query = format!(
                "SELECT a.id AS x, b.id AS y FROM t a {join} JOIN t b ON a.c{column} = b.c{column} ORDER BY x, y"
            );
            assert!(shown(&plan(&ours, &query).await).contains("SortMergeJoin"));
            spilled += assert_same(&theirs, &ours, &query).await;
        }
        assert_same(
            &theirs,
            &ours,
            "SELECT 2 AS side, id FROM t UNION ALL SELECT 1, id FROM t ORDER BY side, id DESC",
        )
        .await;
        assert_eq!(spilled > 0, spills);
    }
}

#[tokio::test]
async fn plans() {
    let (theirs, ours) = (session(3000, None).await, session(3000, with_pool(1 << 30, false)).await);
    let top = "SELECT * FROM raw ORDER BY text LIMIT 10";
    assert_eq!(shown(&plan(&ours, top).await), shown(&plan(&theirs, top).await));

    let full = plan(&ours, "SELECT id FROM raw ORDER BY text DESC").await;
    assert!(!shown(&full).contains("SortPreservingMerge"), "{}", shown(&full));
    let full = plan(&ours, "SELECT * FROM raw ORDER BY text DESC").await;
    assert_eq!(full.properties().output_ordering().unwrap().to_string(), "text@4 DESC");
    let analysis =
        ours.sql("EXPLAIN ANALYZE SELECT * FROM raw ORDER BY text").await.unwrap().collect().await.unwrap();
    let analysis = pretty_format_batches(&analysis).unwrap().to_string();
    let line = analysis.lines().find(|line| line.contains("NumasortExec")).unwrap();
    assert!(
        ["output_rows=9", "elapsed_compute", "spill_count", "peak_mem_used"]
            .iter()
            .all(|metric| line.contains(metric)),
        "{line}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_that_keeps_much_is_ours() {
    let theirs = session(3000, None).await;
    for (environment, spills) in [(with_pool(1 << 30, false), false), (with_pool(200_000, true), true)] {
        let ours = session(3000, environment).await;
        for limit in ["LIMIT 2000", "LIMIT 1500 OFFSET 4000", "LIMIT 100000"] {
            let query = format!("SELECT id, text FROM raw ORDER BY text DESC, id % 7, id {limit}");
            assert_eq!(assert_same(&theirs, &ours, &query).await > 0, spills, "{query}");
        }
        let few_of_many = "SELECT value FROM generate_series(1, 10000000) ORDER BY value % 97 LIMIT 2000";
        assert_eq!(shown(&plan(&ours, few_of_many).await), shown(&plan(&theirs, few_of_many).await));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_stays_with_the_heap_where_that_does_better() {
    let ours = session(30_000, with_pool(1 << 30, false)).await;
    let file = std::env::temp_dir().join(format!("numasort-limit-{}.parquet", std::process::id()));
    ours.sql(&format!("COPY raw TO '{}'", file.display())).await.unwrap().collect().await.unwrap();
    ours.register_parquet("stored", file.to_str().unwrap(), Default::default()).await.unwrap();
    for (rest, is_ours) in [
        ("raw ORDER BY wide LIMIT 1000", true),
        ("stored ORDER BY wide LIMIT 1000", false),
        ("stored ORDER BY wide LIMIT 6000", true),
        ("raw WHERE small % 2 = 0 ORDER BY wide LIMIT 1000", false),
    ] {
        let plan = shown(&plan(&ours, &format!("SELECT id FROM {rest}")).await);
        assert_eq!(plan.contains("NumasortExec"), is_ours, "{plan}");
    }
    std::fs::remove_file(file).unwrap();
}

/// The heap orders unions in its own way, and the first rows must not depend on the limit.
#[tokio::test]
async fn a_limit_by_a_union_stays_with_the_heap() {
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..3000));
    let fields = UnionFields::from_iter([(0, Arc::new(Field::new("id", DataType::Int64, false)))]);
    let either =
        UnionArray::try_new(fields, vec![0; ids.len()].into(), None, vec![Arc::clone(&ids)]).unwrap();
    let ours = session(1, with_pool(1 << 30, false)).await;
    let batch = RecordBatch::try_from_iter([("id", ids), ("either", Arc::new(either))]).unwrap();
    ours.register_batch("unions", batch).unwrap();
    for (key, is_ours) in [("id", true), ("either", false)] {
        let plan = shown(&plan(&ours, &format!("SELECT * FROM unions ORDER BY {key} DESC LIMIT 2000")).await);
        assert_eq!(plan.contains("NumasortExec"), is_ours, "{plan}");
    }
}

#[tokio::test]
async fn a_limit_without_a_disk_runs_the_heap() {
    let disabled = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let ours =
        session(3000, with_pool(1 << 20, false).map(|builder| builder.with_disk_manager_builder(disabled)))
            .await;
    let plan = plan(&ours, "SELECT id FROM raw ORDER BY id DESC LIMIT 2000").await;
    assert!(shown(&plan).contains("NumasortExec"), "{}", shown(&plan));
    let batches = collect(Arc::clone(&plan), ours.task_ctx()).await.unwrap();
    let ids = batches.iter().flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values());
    assert!(ids.copied().eq((7000..9000).rev()));
    let metrics = plan.metrics().unwrap().to_string();
    assert!(metrics.contains("row_replacements"), "{metrics}");
}

/// The key's function waits until two partitions are in it at once.
#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn computed_keys_are_evaluated_in_each_partition_and_timed() {
    const PAUSE: Duration = Duration::from_millis(300);
    let entered = AtomicUsize::new(0);
    let meet = move |arguments: &[ColumnarValue]| {
        let started = Instant::now();
        entered.fetch_add(1, Ordering::SeqCst);
        // Tokio would otherwise keep the next partition's task for this same thread.
        tokio::task::block_in_place(|| {
            while entered.load(Ordering::SeqCst) < 2 || started.elapsed() < PAUSE {
                assert!(started.elapsed() < PATIENCE, "keys are computed one partition at a time");
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        Ok(arguments[0].clone())
    };
    let ours = session(1000, with_pool(1 << 30, false)).await;
    ours.register_udf(create_udf(
        "meet",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Immutable,
        Arc::new(meet),
    ));
    let plan = plan(&ours, "SELECT id FROM raw ORDER BY meet(id)").await;
    collect(Arc::clone(&plan), ours.task_ctx()).await.unwrap();
    assert_eq!(plan.name(), "NumasortExec");
    assert!(plan.metrics().unwrap().elapsed_compute().unwrap() as u128 >= 3 * PAUSE.as_nanos());
}

/// Sessions without the rule and with it.
fn both(config: &SessionConfig) -> [SessionContext; 2] {
    let state = || SessionStateBuilder::new().with_default_features().with_config(config.clone());
    [state(), state().with_numasort()].map(|state| SessionContext::new_with_state(state.build()))
}

#[tokio::test]
async fn the_buffers_of_views_do_not_multiply_with_each_sort() {
    let [theirs, ours] = both(&SessionConfig::new().with_batch_size(100).with_target_partitions(1));
    let part = |first: i64| {
        let values = Int64Array::from_iter_values(first..first + 100);
        let texts = values.values().iter().map(|value| format!("too long for a view {value}"));
        let texts: ArrayRef = Arc::new(StringViewArray::from_iter_values(texts));
        RecordBatch::try_from_iter([("text", texts), ("value", Arc::new(values))]).unwrap()
    };
    let parts = (0..3000).step_by(100).map(part).collect();
    let table = Arc::new(MemTable::try_new(part(0).schema(), vec![parts]).unwrap());
    for context in [&theirs, &ours] {
        context.register_table("t", table.clone()).unwrap();
    }
    let mut windows = String::new();
    for modulus in [97, 89, 83] {
        windows += &format!(", sum(value) OVER (ORDER BY value % {modulus}) AS s{modulus}");
        let query = format!("SELECT text, value {windows} FROM t ORDER BY value % 79, value");
        for batch in ours.sql(&query).await.unwrap().collect().await.unwrap() {
            let texts = batch.column(0).as_string_view();
            let buffer =
                |&view: &u128| texts.data_buffers()[ByteView::from(view).buffer_index as usize].as_ptr();
            let used: HashSet<_> = texts.views().iter().map(buffer).collect();
            assert_eq!(texts.data_buffers().len(), used.len(), "{query}");
        }
        assert_same(&theirs, &ours, &query).await;
    }
}

#[tokio::test]
async fn a_projection_keeps_its_metadata() {
    let metadata = HashMap::from([("unit".to_owned(), "metre".to_owned())]);
    let mut results = Vec::new();
    for context in both(&SessionConfig::new().with_target_partitions(4)) {
        let partitions = (0..4).map(|part| vec![batch(100 * part..100 * part + 100)]).collect();
        let table = MemTable::try_new(batch(0..0).schema(), partitions).unwrap();
        let length = col("id").alias_with_metadata("length", Some(metadata.clone().into()));
        let frame = context.read_table(Arc::new(table)).unwrap().select([length, col("wide")]).unwrap();
        let frame = frame.sort_by(vec![col("wide"), col("length")]).unwrap();
        let plan = frame.create_physical_plan().await.unwrap();
        assert_eq!(shown(&plan).contains("SortPreservingMerge"), results.is_empty(), "{}", shown(&plan));
        let batches = collect(plan, context.task_ctx()).await.unwrap();
        assert_eq!(batches[0].schema().field(0).metadata().get("unit"), metadata.get("unit"));
        results.push(concat_batches(&batches[0].schema(), &batches).unwrap());
    }
    assert_eq!(results[0], results[1]);
}

#[tokio::test]
async fn without_a_disk_a_refusal_is_an_error() {
    let disabled = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let ours =
        session(3000, with_pool(100_000, false).map(|builder| builder.with_disk_manager_builder(disabled)))
            .await;
    let error = ours.sql("SELECT * FROM raw ORDER BY text").await.unwrap().collect().await.unwrap_err();
    assert!(
        matches!(error.find_root(), datafusion::error::DataFusionError::ResourcesExhausted(_)),
        "{error}"
    );
}

/// The test's runtime has one thread, and the sort's one worker is held up until that thread lets it go.
#[tokio::test]
async fn a_sort_leaves_the_async_worker_free_and_stops_when_dropped() {
    struct Gate(tokio::sync::mpsc::UnboundedSender<()>, std::sync::Mutex<std::sync::mpsc::Receiver<()>>);

    impl numasort::HostThreads for Gate {
        fn broadcast(&self, _: usize, _: &(dyn Fn() + Sync)) {
            self.0.send(()).unwrap();
            let _ = self.1.lock().unwrap().recv_timeout(PATIENCE);
        }
    }

    let (entered, mut phases) = tokio::sync::mpsc::unbounded_channel();
    let (release, held) = std::sync::mpsc::channel();
    let runtime = Runtime::builder().threads(2).host_threads(Gate(entered, held.into())).build().unwrap();
    let context = SessionContext::new_with_state(
        SessionStateBuilder::new().with_default_features().with_numasort_on(runtime).build(),
    );
    context.register_batch("raw", batch(0..200_000)).unwrap();
    let mut stream =
        context.sql("SELECT * FROM raw ORDER BY wide").await.unwrap().execute_stream().await.unwrap();
    tokio::select! {
        _ = stream.next() => panic!("the sort ended while it was held up"),
        _ = phases.recv() => assert!(context.runtime_env().memory_pool.reserved() > 0),
    }
    drop((stream, release));
    until(|| context.runtime_env().memory_pool.reserved() == 0).await;
    assert!(phases.is_empty(), "the sort went on to another phase");
}
