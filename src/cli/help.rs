//! `--help`: examples, a line for each everyday option, and the names of the rest. The man page has it all.

use clap::{Arg, Command};

/// The width of the help, in characters.
const COLUMNS: usize = 80;
/// Where an option's description starts.
const INDENT: usize = 32;
/// The long names, as in `options.rs`, of the options that get a line of their own.
const EVERYDAY: &str = "ignore-case human-numeric-sort numeric-sort reverse version-sort check key merge output parallel \
    stable buffer-size field-separator temporary-directory unique csv jsonl by decimal date-order strict quote count header each-header \
    header-prefix locale limit raw";
const EXAMPLES: &str = "\
Sort lines, CSV, JSON Lines or Parquet, fast, with the options of GNU sort.

Usage: numasort [OPTION]... [FILE]...

  numasort big.log.gz -o sorted.log.zst     compressed, in and out
  numasort --count words.txt                each distinct line, with its count
  numasort -t '\\t' -k2,2n table.tsv         by the number in the second field
  numasort --by city --by price:nr in.csv   CSV by named columns
  numasort --by user.id,time:t in.jsonl     JSON Lines by paths
  numasort --by city --by price:r in.parquet -o out.parquet
  numasort --header-prefix '#' -k1,1 -k2,2n in.vcf -o out.vcf.bgz
  numasort -S 4G -T /scratch huge.txt       in 4 GB of memory

The order is the C locale's, byte by byte, unless you give --locale.
Letters of --by: n number, h size (1.5 GB), t date or time, V version,
f ignore case, r reverse. So price:nr, or price:n:desc, has the dearest first.
";

/// An option as it is typed, such as `-k, --key <KEYDEF>`.
fn usage(option: &Arg) -> String {
    match option.get_short().filter(|_| option.get_long().is_some()) {
        Some(short) => format!("-{short}, {option}"),
        None => option.to_string(),
    }
}

pub(super) fn render(mut command: Command) -> String {
    command.build();
    let options = command.get_arguments().filter(|option| !option.is_positional());
    let (everyday, others): (Vec<_>, Vec<_>) =
        options.partition(|option| EVERYDAY.split(' ').any(|long| option.get_long() == Some(long)));
    let mut text = String::from(EXAMPLES);
    let mut heading = None;
    for option in everyday {
        if std::mem::replace(&mut heading, option.get_help_heading()) != option.get_help_heading() {
            text += &format!("\n{}:\n", heading.unwrap_or_default());
        }
        let mut usage =
            format!("  {}{}  ", if option.get_short().is_some() { "" } else { "    " }, usage(option));
        let help = option.get_help().map(ToString::to_string).unwrap_or_default();
        if usage.len().max(INDENT) + help.len() > COLUMNS {
            text += &format!("{}\n", std::mem::take(&mut usage).trim_end());
        }
        text += &format!("{usage:INDENT$}{help}\n");
    }
    text += "\nMore, which `numasort --man-page | man -l -` explains:";
    let mut column = COLUMNS;
    for usage in others.into_iter().map(usage) {
        if column + 2 + usage.len() > COLUMNS {
            text.push('\n');
            column = 0;
        }
        column += 2 + usage.len();
        text += &format!("  {usage}");
    }
    text + "\n"
}
