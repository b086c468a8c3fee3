//! `numasort-lab`.

use serde_json::Value;

use super::*;

const LAB: &str = env!("CARGO_BIN_EXE_numasort-lab");

fn json(bytes: &[u8]) -> Value {
    serde_json::from_slice(bytes).unwrap()
}

#[test]
fn generated_inputs_are_seeded_and_have_their_shape() {
    let folder = Folder::new();
    let describe =
        |arguments: &str| json(&folder.output(&format!("{LAB} gen {arguments} | {LAB} describe --json -")));
    for kind in ["random", "dna", "urls", "text", "duplicates", "records", "prefix"] {
        let make = |seed: u32| folder.output(&format!("{LAB} gen {kind} -n 25000 --seed {seed}"));
        assert!(
            make(1) == make(1)
                && make(1) != make(2)
                && make(1).iter().filter(|&&byte| byte == b'\n').count() == 25_000,
            "{kind}"
        );
    }
    assert_eq!(folder.output(&format!("{LAB} gen records --size 2500050b | wc -c")), b"2500100\n");
    assert_eq!(describe("dna -n 1000")["alphabet"], 4);
    assert!(describe("duplicates -n 100000")["distinct_keys"].as_u64() < Some(50_000));
    for ratio in [0.25, 0.9] {
        let found = describe(&format!("prefix -n 50000 --ratio {ratio}"));
        assert!(
            (found["distinguishing_bytes"].as_f64().unwrap() / found["bytes"].as_f64().unwrap() - ratio)
                .abs()
                < 0.02,
            "{found}"
        );
    }
}

#[test]
fn describe() {
    let found = json(
        &Folder::new()
            .output(&format!("printf '%s\\n' bacd aacd bbac aab bac aacd | {LAB} describe --json -")),
    );
    assert_eq!(
        found,
        serde_json::json!({"keys": 6, "bytes": 22, "distinguishing_bytes": 20, "mean_lcp": 10.0 / 6.0, "alphabet": 4, "distinct_keys": 5})
    );
}

#[test]
fn topology() {
    let folder = Folder::new();
    let real = json(&folder.output(&format!("{LAB} topology --json --bandwidth")));
    assert!(real["emulated"] == false && real["bandwidth"][0][0].as_f64() > Some(0.0), "{real}");
    let text =
        String::from_utf8(folder.output(&format!("{LAB} topology --emulate-nodes 3 --threads 6"))).unwrap();
    assert!(
        text.contains("emulated machine") && text.contains("3-way merge") && text.contains("not tried"),
        "{text}"
    );
    let unplaced = folder.output(&format!("{LAB} topology --emulate-nodes 3 --threads 6 --placement none"));
    assert!(String::from_utf8(unplaced).unwrap().contains("placement is off") && !text.contains("is off"));
}

#[test]
fn a_study_writes_its_files() {
    let folder = Folder::new();
    folder.write("=<b>&", table(6000));
    folder.output(&format!("{LAB} study '=<b>&' -o lines --repeats 1 --threads 1,300 --nodes 3 --algorithms ps5,burstsort --without sampling --memory 64K --ways 2,256 --guards-off scan-halving --policies large-first,only-largest"));
    let results = json(&folder.read("lines/results.json"));
    let runs = results["runs"].as_array().unwrap();
    assert!(
        runs.len() == 2 * (2 * 6 + 3) + 2 && runs.iter().filter(|run| run["baseline"] == true).count() == 2
    );
    assert!(runs.iter().all(|run| run["work_seconds"].as_f64() >= run["critical_path_seconds"].as_f64()
        && (run["baseline"] == true) == (run["merge_jobs"] == 0)));
    assert!(
        results["external"].as_array().unwrap().iter().filter(|run| run["runs"].as_u64() > Some(0)).count()
            == 5
    );
    assert_eq!(
        folder.read("lines/results.csv").iter().filter(|&&byte| byte == b'\n').count(),
        1 + runs.len() + 5
    );
    let merges = results["merges"].as_array().unwrap();
    assert_eq!(folder.read("lines/merges.csv").iter().filter(|&&byte| byte == b'\n').count(), 1 + 4 * 2 * 6);
    assert!(
        merges
            .iter()
            .all(|merge| merge["jobs"].as_u64() > Some(1) && merge["split_key_reads"].as_u64() > Some(0))
    );
    let page = String::from_utf8(folder.read("lines/report.html")).unwrap();
    assert!(
        page.contains("=&lt;b&gt;&amp;")
            && !page.contains("=<b>&")
            && !page.contains("src=")
            && !page.contains("NaN")
    );
    assert!(
        [
            "emulated",
            "oversubscribed",
            "Splitting time per job",
            "Timeline",
            "ignores memory bandwidth",
            "the fastest merge was by",
            "Guards off: scan-halving",
            "mostly-equal"
        ]
        .iter()
        .all(|text| page.contains(text))
    );

    folder.output(&format!(
        "head -c 5000 '=<b>&' >short; {LAB} study short -o suffixes --suffixes --repeats 1 --threads 2"
    ));
    let results = json(&folder.read("suffixes/results.json"));
    assert_eq!(results["input"]["keys"], 5000);
    let exact = results["merges"].as_array().unwrap().iter().filter(|merge| merge["splitter"] == "exact");
    assert_eq!(exact.filter(|merge| merge["largest_job_over_mean"].as_f64() < Some(1.01)).count(), 4 * 5);
    folder.output(&format!("{LAB} study /dev/null -o empty --repeats 1 --threads 2"));
    assert_eq!(folder.output(&format!("{LAB} dictionaries '=<b>&' | wc -l")), b"7\n");
    assert_eq!(folder.output(&format!("{LAB} dictionaries '=<b>&' --insert 500 | wc -l")), b"7\n");
    assert_eq!(folder.output(&format!("{LAB} burstsort '=<b>&' --repeats 1 | wc -l")), b"9\n");
}
