//! The man pages and the shell completions of all commands, made from their flags.

use std::io::{self, Write};

use clap::{Arg, ArgAction, Command, FromArgMatches, value_parser};
use clap_complete::Shell;
use clap_mangen::Man;

use super::exit::print;
use crate::{Error, Result};

/// One page, on which each subcommand has a section.
fn man_page(command: Command) -> io::Result<Vec<u8>> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let mut page = Vec::new();
    let whole = Man::new(command.clone());
    whole.render_title(&mut page)?;
    whole.render_name_section(&mut page)?;
    page.extend(usage(&command, ".SH")?.bytes());
    for subcommand in command.get_subcommands() {
        write!(page, ".SH {}\n{}", subcommand.get_name().to_uppercase(), usage(subcommand, ".SS")?)?;
    }
    whole.render_version_section(&mut page).map(|()| page)
}

/// The sections that say how to call a `command`, each under this request for a `heading`.
fn usage(command: &Command, heading: &str) -> io::Result<String> {
    let synopsis = command.clone().render_usage().to_string();
    let synopsis = synopsis.trim_start_matches("Usage: ").replace('-', "\\-");
    let mut sections = format!(".SH SYNOPSIS\n{synopsis}\n").into_bytes();
    let man = Man::new(command.clone());
    man.render_description_section(&mut sections)?;
    man.render_options_section(&mut sections)?;
    if command.get_after_help().is_some() {
        man.render_extra_section(&mut sections)?;
    }
    Ok(String::from_utf8_lossy(&sections).replace(".SH EXTRA", ".SH NOTES").replace(".SH", heading))
}

/// Prints the completions of `command` for a `shell`, or else its man page.
pub(super) fn print_manual(mut command: Command, shell: Option<Shell>) -> Result<()> {
    let Some(shell) = shell else {
        return print(man_page(command).map_err(Error::file("write", "the man page"))?);
    };
    let name = command.get_name().to_owned();
    let mut text = Vec::new();
    clap_complete::generate(shell, &mut command, &name, &mut text);
    // For bash, clap_complete spells a hyphen in the command's name in two ways, so that no subcommand would match.
    print(String::from_utf8_lossy(&text).replace(&name.replace('-', "__subcmd__"), &name.replace('-', "__")))
}

/// Parses the process's arguments for a `command` that has subcommands, and exits if they are wrong. Returns nothing if
/// they ask for the man page or the completions, which it then has printed.
pub(crate) fn parse_or_print_manual<T: FromArgMatches>(command: Command) -> Result<Option<T>> {
    let man_page =
        Arg::new("man-page").long("man-page").action(ArgAction::SetTrue).help("Print the man page");
    let completions = (Arg::new("completions").long("completions").value_name("SHELL"))
        .value_parser(value_parser!(Shell))
        .help("Print completions for SHELL");
    let mut command = command.subcommand_required(false).args([man_page, completions]);
    let matches = command.clone().get_matches();
    let shell = matches.get_one("completions").copied();
    if shell.is_some() || matches.get_flag("man-page") {
        return print_manual(command, shell).map(|()| None);
    }
    Ok(Some(T::from_arg_matches(&matches).unwrap_or_else(|error| error.format(&mut command).exit())))
}
