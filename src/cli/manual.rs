//! The man pages and the shell completions of all commands, made from their flags.

use std::io;

use clap::{Arg, ArgAction, Command, FromArgMatches, value_parser};
use clap_complete::Shell;
use clap_mangen::Man;

use super::exit::print;
use crate::{Error, Result};

/// One page, on which each subcommand has a section.
fn man_page(mut command: Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    if !command.has_subcommands() {
        return Man::new(command).render(&mut page).map(|()| page);
    }
    command = command.disable_help_subcommand(true);
    command.build();
    let whole = Man::new(command.clone());
    whole.render_title(&mut page)?;
    whole.render_name_section(&mut page)?;
    render_usage(&whole, &mut page)?;
    for subcommand in command.get_subcommands() {
        let mut section = Vec::new();
        render_usage(&Man::new(subcommand.clone()), &mut section)?;
        let section = String::from_utf8_lossy(&section).replace("\n.SH ", "\n.SS ");
        page.extend(format!(".SH {}\n{section}", subcommand.get_name().to_uppercase()).bytes());
    }
    whole.render_version_section(&mut page).map(|()| page)
}

fn render_usage(man: &Man, page: &mut Vec<u8>) -> io::Result<()> {
    man.render_synopsis_section(page)?;
    man.render_description_section(page)?;
    man.render_options_section(page)
}

/// Prints the completions of `command` for a `shell`, or else its man page.
pub(super) fn print_manual(mut command: Command, shell: Option<Shell>) -> Result<()> {
    let Some(shell) = shell else {
        return print(man_page(command).map_err(Error::file("write", "the man page"))?);
    };
    let name = command.get_name().to_owned();
    let mut text = Vec::new();
    clap_complete::generate(shell, &mut command, name, &mut text);
    print(text)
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
