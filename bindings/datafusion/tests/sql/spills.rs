//! Spilling follows the session's settings, and neither hangs nor gives wrong rows when its surroundings fail.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::{DataFusionError, Result};
use datafusion::config::SpillCompression;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::{collect, execute_stream};
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::{StreamExt, TryStreamExt};
use numasort_datafusion::WithNumasort;

use crate::storage::{Damage, Factory, Quirk, Storage};
use crate::{PATIENCE, plan, spills, until};

fn config() -> SessionConfig {
    SessionConfig::new().with_target_partitions(1).with_sort_spill_reservation_bytes(100_000)
}

/// A session with the rule, in which 20,000 rows make two runs.
fn session(config: SessionConfig, disk: DiskManagerBuilder) -> SessionContext {
    session_with_pool(1_200_000, config, disk)
}

fn session_with_pool(bytes: usize, config: SessionConfig, disk: DiskManagerBuilder) -> SessionContext {
    let environment = RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0).with_disk_manager_builder(disk);
    let state = SessionStateBuilder::new().with_default_features().with_config(config);
    SessionContext::new_with_state(
        state.with_runtime_env(environment.build_arc().unwrap()).with_numasort().build(),
    )
}

fn stored_in(quirk: Quirk) -> (Arc<Storage>, DiskManagerBuilder) {
    let storage = Arc::new(Storage { quirk, ..Storage::default() });
    let factory = Arc::new(Factory(Arc::clone(&storage)));
    (storage, DiskManagerBuilder::default().with_temp_file_factory(factory))
}

fn query(rows: i64) -> String {
    format!("SELECT value FROM generate_series(1, {rows}) ORDER BY value % 97")
}

/// Runs the query, and checks each row as it comes. Returns how often the sort spilled.
async fn sort(context: &SessionContext, rows: i64) -> Result<usize> {
    let mut expected: Vec<_> = (1..=rows).collect();
    expected.sort_by_key(|value| value % 97);
    let plan = plan(context, &query(rows)).await;
    let mut stream = execute_stream(Arc::clone(&plan), context.task_ctx())?;
    let mut rest = &expected[..];
    while let Some(batch) = stream.try_next().await? {
        let found = batch.column(0).as_primitive::<Int64Type>().values();
        assert_eq!(found.len(), rest.len().min(context.copied_config().batch_size()), "a batch is not full");
        rest = rest.strip_prefix(&found[..]).expect("the right rows");
    }
    assert!(rest.is_empty(), "rows are missing");
    Ok(spills(&plan))
}

/// Room for two batches of 512 rows with their keys, but not for three.
const PAIR_POOL: usize = 75_000;

/// Returns how often the sort spilled.
async fn sort_28_runs(disk: DiskManagerBuilder) -> usize {
    sort(&session_with_pool(PAIR_POOL, config().with_batch_size(512), disk), 28 * 1024).await.unwrap()
}

/// Runs `test` on a Tokio runtime that has one blocking thread. A test that hangs fails.
fn with_one_blocking_thread(test: impl Future<Output = ()>) {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let tokio = builder.worker_threads(1).max_blocking_threads(1).enable_time().build().unwrap();
    // Dropping it, as a panic would, waits for its blocking thread.
    let tokio = std::mem::ManuallyDrop::new(tokio);
    tokio.block_on(async { tokio::time::timeout(PATIENCE, test).await }).expect("the query hangs");
    drop(std::mem::ManuallyDrop::into_inner(tokio));
}

/// Keeps a blocking thread busy until the result is dropped.
async fn take_a_blocking_thread() -> impl Sized {
    let (release, held) = std::sync::mpsc::channel::<()>();
    let (started, is_started) = tokio::sync::oneshot::channel();
    tokio::task::spawn_blocking(move || {
        started.send(()).unwrap();
        held.recv()
    });
    is_started.await.unwrap();
    release
}

#[test]
fn spilling_gets_on_with_one_blocking_thread() {
    with_one_blocking_thread(async {
        let context = session(config(), DiskManagerBuilder::default());
        assert!(sort(&context, 20_000).await.unwrap() > 0);
    });
}

#[test]
fn a_sort_in_memory_needs_no_blocking_thread() {
    with_one_blocking_thread(async {
        let _taken = take_a_blocking_thread().await;
        assert_eq!(sort(&session(config(), DiskManagerBuilder::default()), 1000).await.unwrap(), 0);
    });
}

/// DataFusion reads its local files on a blocking thread, so this merge cannot start.
#[test]
fn dropping_frees_everything_while_the_blocking_threads_are_taken() {
    with_one_blocking_thread(async {
        let _taken = take_a_blocking_thread().await;
        let context = session(config(), DiskManagerBuilder::default());
        let environment = context.runtime_env();
        let files = || environment.disk_manager.spilling_progress().active_files_count;
        let mut stream = execute_stream(plan(&context, &query(20_000)).await, context.task_ctx()).unwrap();
        tokio::select! {
            _ = stream.next() => panic!("a file was read without a blocking thread"),
            () = until(|| files() == 2) => drop(stream),
        }
        assert_eq!((files(), environment.disk_manager.used_disk_space()), (0, 0));
        until(|| environment.memory_pool.reserved() == 0).await;
    });
}

#[test]
fn dropping_frees_everything_while_the_storage_stalls() {
    for quirk in [Quirk::ReadsStall, Quirk::WritesStall] {
        with_one_blocking_thread(async {
            let (storage, disk) = stored_in(quirk);
            let context = session(config(), disk);
            tokio::select! {
                outcome = sort(&context, 20_000) => panic!("the sort ended with {outcome:?}"),
                () = storage.stalled.notified() => {}
            }
            until(|| storage.counts.lock().unwrap().files == 0).await;
            until(|| context.runtime_env().memory_pool.reserved() == 0).await;
            assert_eq!(storage.counts.lock().unwrap().aborts, usize::from(quirk == Quirk::WritesStall));
        });
    }
}

#[tokio::test]
async fn a_store_may_have_only_asynchronous_writers() {
    let (storage, disk) = stored_in(Quirk::OnlyAsyncWrites);
    assert!(sort(&session(config(), disk), 20_000).await.unwrap() > 0);
    assert_eq!(storage.counts.lock().unwrap().aborts, 0);
}

#[tokio::test]
async fn a_merge_reads_no_more_files_than_the_session_allows() {
    // To DataFusion, 0 means no limit and 1 means 2. Each level of merges keeps as many files as the fan-in, beside
    // the newest run and the merge's output.
    for (setting, most_readers, most_files) in [(1, 2, 10), (2, 2, 10), (3, 3, 11), (0, 16, 29)] {
        let (storage, disk) = stored_in(Quirk::None);
        assert!(sort_28_runs(disk.with_max_spill_merge_fan_in(setting)).await >= 28);
        let counts = *storage.counts.lock().unwrap();
        assert_eq!((counts.most_readers, counts.files), (most_readers, 0), "at {setting}");
        assert!(counts.most_files <= most_files, "{} files at {setting}", counts.most_files);
    }
}

/// Whether this process is only for the `test`. If not, runs it in one that is, after a shell's `setup`.
#[cfg(unix)]
fn is_alone(test: &str, setup: &str) -> bool {
    if std::env::var_os("IS_ALONE").is_some() {
        return true;
    }
    let output = std::process::Command::new("sh")
        .args(["-c", &format!(r#"{setup} && exec "$0" {test}"#)])
        .arg(std::env::current_exe().unwrap())
        .env("IS_ALONE", "1")
        .output()
        .unwrap();
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stdout).contains(" 1 passed"),
        "{output:?}"
    );
    false
}

#[cfg(unix)]
#[tokio::test]
async fn a_small_fan_in_works_under_a_low_limit_on_open_files() {
    if is_alone("a_small_fan_in_works_under_a_low_limit", "ulimit -n 20") {
        assert!(sort_28_runs(DiskManagerBuilder::default().with_max_spill_merge_fan_in(2)).await >= 28);
    }
}

#[tokio::test]
async fn a_damaged_file_fails_the_query_before_a_wrong_row_goes_out() {
    for (damage, cause) in [(Damage::Flip(5000), "checksum"), (Damage::Empty, "cut short")] {
        let (_, disk) = stored_in(Quirk::Damage(damage));
        let error = sort(&session(config(), disk), 20_000).await.unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[tokio::test]
async fn spills_are_compressed_counted_and_limited_as_the_session_says() {
    let mut sizes = Vec::new();
    for compression in [SpillCompression::Uncompressed, SpillCompression::Lz4Frame, SpillCompression::Zstd] {
        let context = session(config().with_spill_compression(compression), DiskManagerBuilder::default());
        let plan = plan(&context, &query(20_000)).await;
        collect(Arc::clone(&plan), context.task_ctx()).await.unwrap();
        let metrics = plan.metrics().unwrap();
        assert_eq!((metrics.spill_count(), metrics.spilled_rows()), (Some(2), Some(20_000)));
        sizes.push(metrics.spilled_bytes().unwrap());
    }
    assert!(sizes[0] > 16 * 20_000 && sizes[1] < sizes[0] / 2 && sizes[2] < sizes[1], "{sizes:?}");

    let context = session(config(), DiskManagerBuilder::default().with_max_temp_directory_size(100_000));
    let error = sort(&context, 20_000).await.unwrap_err();
    assert!(matches!(error, DataFusionError::IoError(_)), "{error:?}");
    assert!(error.to_string().contains("max_temp_directory_size"), "{error}");
    assert_eq!(context.runtime_env().disk_manager.used_disk_space(), 0);
}

#[tokio::test]
async fn narrow_rows_fit_the_pool_that_the_readme_says() {
    let query = "SELECT value FROM generate_series(1, 20000) ORDER BY value DESC";
    let context = session_with_pool(38 * 20_000 / 4 * 5, config(), DiskManagerBuilder::default());
    let plan = plan(&context, query).await;
    collect(Arc::clone(&plan), context.task_ctx()).await.unwrap();
    assert_eq!((plan.name(), spills(&plan)), ("NumasortExec", 0));
}

/// Other tests' sorts share the bound, and would wait for these stalled ones. So the test starts itself again alone.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn many_sorts_share_few_threads() {
    if !is_alone("many_sorts_share_few_threads", "true") {
        return;
    }
    let threads = || {
        let names =
            std::fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path().join("comm"));
        names.filter(|name| std::fs::read(name).is_ok_and(|name| name == b"numasort-exec\n")).count()
    };
    let most = std::thread::available_parallelism().unwrap().get().max(8);
    let contexts: Vec<_> =
        (0..3 * most).map(|_| session(config(), stored_in(Quirk::WritesStall).1)).collect();
    let sorts = futures::future::join_all(contexts.iter().map(|context| sort(context, 20_000)));
    let all_wait = async {
        // Each sort has taken its first batch, and so has gone on to its first spill.
        until(|| contexts.iter().all(|context| context.runtime_env().memory_pool.reserved() > 0)).await;
        until(|| threads() >= most).await;
        // Those that stall do not hold up a sort in memory.
        assert_eq!(sort(&session(config(), DiskManagerBuilder::default()), 1000).await.unwrap(), 0);
        until(|| threads() == most).await;
    };
    tokio::select! {
        _ = sorts => panic!("the sorts ended while their storage stalled"),
        () = all_wait => {}
    }
    until(|| threads() == 0).await;
}
