//! `cargo bench -- FILE [--repeats N] [--threads N] [--limit N]`: sorts a Parquet file's table from memory, with and
//! without the rule. The two take turns, each time is the best of the repeats, and the results are compared.
//!
//! TPC-H's `lineitem` gets seven usual sorts. Any other table is sorted by each of its first columns.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext};
use numasort_datafusion::{Runtime, WithNumasort};

/// The keys, and whether all columns move with them or only `l_orderkey`.
const LINEITEM: [(&str, bool); 7] = [
    ("l_partkey", false),
    ("l_comment", false),
    ("l_suppkey, l_partkey", false),
    ("l_returnflag, l_linestatus, l_shipdate, l_extendedprice", false),
    ("l_shipmode, l_shipinstruct, l_comment", false),
    ("l_shipdate", true),
    ("l_comment", true),
];

/// A hash of the keys in their order, and one of the rows in any order.
fn digest(batches: &[RecordBatch], keys: &str) -> Result<(u64, u64)> {
    let mut ordered = DefaultHasher::new();
    let mut unordered = 0u64;
    for batch in batches {
        let rows = |batch: &RecordBatch| {
            let fields = batch.columns().iter().map(|column| SortField::new(column.data_type().clone()));
            RowConverter::new(fields.collect())?.convert_columns(batch.columns())
        };
        let columns = keys.split(", ").map(|key| batch.schema().index_of(key.trim_matches('"')));
        rows(&batch.project(&columns.collect::<Result<Vec<_>, _>>()?)?)?
            .iter()
            .for_each(|key| key.hash(&mut ordered));
        for row in &rows(batch)? {
            let mut hasher = DefaultHasher::new();
            row.hash(&mut hasher);
            unordered = unordered.wrapping_add(hasher.finish());
        }
    }
    Ok((ordered.finish(), unordered))
}

/// A virtual machine may hand free pages back to its host, and the next to take them would pay for that.
fn warm_memory(bytes: usize) {
    drop(std::hint::black_box(vec![1u8; bytes]));
}

async fn compare(file: &str, repeats: usize, threads: usize, limit: Option<usize>) -> Result<()> {
    let state = || {
        SessionStateBuilder::new()
            .with_default_features()
            .with_config(SessionConfig::new().with_target_partitions(threads))
    };
    let runtime = Runtime::builder().threads(threads).build().expect("a runtime");
    let contexts = [state(), state().with_numasort_on(runtime)]
        .map(|state| SessionContext::new_with_state(state.build()));
    let frame = contexts[0]
        .read_parquet(file, ParquetReadOptions { file_extension: "", ..Default::default() })
        .await?;
    let schema = Arc::clone(frame.schema().inner());
    let partitions = frame.collect_partitioned().await?;
    let bytes = partitions.iter().flatten().map(|batch| 16 * batch.num_rows() * batch.num_columns()).sum();
    let table = Arc::new(MemTable::try_new(Arc::clone(&schema), partitions)?);
    contexts.iter().try_for_each(|context| context.register_table("t", table.clone()).map(drop))?;

    let sorts: Vec<(String, bool)> = if schema.index_of("l_orderkey").is_ok() {
        LINEITEM.map(|(keys, is_wide)| (keys.into(), is_wide)).into()
    } else {
        schema
            .fields()
            .iter()
            .take(LINEITEM.len())
            .map(|field| (format!("\"{}\"", field.name()), true))
            .collect()
    };
    println!("| `ORDER BY` | DataFusion s | with the rule s | times as fast |\n|---|--:|--:|--:|");
    let mut logarithms = 0.0;
    for (keys, is_wide) in &sorts {
        let query = format!(
            "SELECT {} FROM t ORDER BY {keys}{}",
            if *is_wide { "*".into() } else { format!("{keys}, l_orderkey") },
            limit.map(|limit| format!(" LIMIT {limit}")).unwrap_or_default()
        );
        let mut best = [f64::INFINITY; 2];
        let mut digests = Vec::new();
        for repeat in 0..repeats {
            for (context, best) in contexts.iter().zip(&mut best) {
                let plan = context.sql(&query).await?.create_physical_plan().await?;
                warm_memory(bytes);
                let started = Instant::now();
                let batches = collect(plan, context.task_ctx()).await?;
                *best = best.min(started.elapsed().as_secs_f64());
                digests.extend((repeat == 0).then(|| digest(&batches, keys)).transpose()?);
            }
        }
        // A limit may cut through equal keys, and keep any of their rows.
        assert!(digests[0].0 == digests[1].0 && (limit.is_some() || digests[0] == digests[1]), "{query}");
        let [without, with] = best;
        let name = keys.replace("l_", "") + if *is_wide { " (all columns)" } else { "" };
        println!("| {name} | {without:.2} | {with:.2} | {:.2} |", without / with);
        logarithms += (without / with).ln();
    }
    println!("| **geometric mean** | | | {:.2} |", (logarithms / sorts.len() as f64).exp());
    Ok(())
}

fn main() -> Result<()> {
    let mut file = None;
    let mut repeats = 3;
    let mut threads = 2;
    let mut limit = None;
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        let mut number = || {
            arguments
                .next()
                .and_then(|word| word.parse().ok())
                .filter(|&number| number > 0)
                .expect("a number above 0")
        };
        match argument.as_str() {
            "--bench" => {}
            "--repeats" => repeats = number(),
            "--threads" => threads = number(),
            "--limit" => limit = Some(number()),
            _ => file = Some(argument),
        }
    }
    let Some(file) = file else {
        eprintln!("usage: cargo bench -- FILE [--repeats N] [--threads N] [--limit N]");
        std::process::exit(2);
    };
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .enable_all()
        .build()?
        .block_on(compare(&file, repeats, threads, limit))
}
