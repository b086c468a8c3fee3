//! The manual's shell examples. A `console` block has commands after `$ `, each followed by all that it prints. An
//! `sh` block must only succeed.

use super::*;

/// The examples that install or build something. `ci/test` does the same in its other steps.
const BUILDS: [&str; 6] = ["cargo ", "pip ", "ci/", "cc ", "bindings/", "numasort-dask "];

/// Each command of a page, with its output if the page shows that.
fn examples(page: &str) -> Vec<(&str, Option<String>)> {
    let mut examples = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        if let Some(script) = block.strip_prefix("sh\n") {
            let runs = |line: &&str| !BUILDS.iter().any(|start| line.starts_with(start));
            examples.extend(script.lines().filter(runs).map(|line| (line, None)));
        }
        for line in block.strip_prefix("console\n").unwrap_or_default().lines() {
            match (line.strip_prefix("$ "), examples.last_mut()) {
                (Some(command), _) => examples.push((command, Some(String::new()))),
                (None, Some((_, Some(output)))) => *output += &format!("{line}\n"),
                _ => panic!("{line} follows no command"),
            }
        }
    }
    examples
}

#[test]
fn every_shell_example_runs() {
    let programs = Path::new(NUMASORT).parent().unwrap().display();
    let mut count = 0;
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap() {
        let path = entry.unwrap().path();
        let folder = Folder::new();
        folder.write("words.txt", "pear\nfig\npeach\npea\n");
        folder.write("data.txt", table(300));
        for (command, shown) in examples(&std::fs::read_to_string(&path).unwrap()) {
            let script = format!("export HOME=$PWD PATH='{programs}':$PATH; exec 2>&1; {command}");
            let printed = String::from_utf8(folder.output(&script)).unwrap();
            assert!(
                shown.is_none_or(|shown| shown == printed),
                "{}: {command} gives\n{printed}",
                path.display()
            );
            count += 1;
        }
    }
    assert!(count > 25, "{count}");
}

#[test]
fn every_key_of_the_statistics_is_explained() {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/command.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with("Statistics")).unwrap();
    let folder = Folder::new();
    folder.write("in", table(300));
    let stats = folder.stats("--trace trace in");
    let objects = ["", "/segments/0", "/counters", "/refused", "/spill", "/output_bytes"];
    for key in objects.iter().flat_map(|path| stats.pointer(path).unwrap().as_object().unwrap().keys()) {
        assert!(section.contains(&format!("`{key}`")), "{key}");
    }
}
