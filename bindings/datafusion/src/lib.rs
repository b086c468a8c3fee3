#![doc = include_str!("../README.md")]

mod disk;
mod exec;
mod keys;
mod resources;
mod rule;
mod running;
mod thread;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
pub use numasort::Runtime;

/// Adds numasort to a session.
pub trait WithNumasort {
    /// Sorts on all CPUs that the process may use. All such sessions share one set of workers.
    #[must_use]
    fn with_numasort(self) -> Self;

    /// Sorts on a runtime of your own.
    #[must_use]
    fn with_numasort_on(self, runtime: Runtime) -> Self;
}

impl WithNumasort for SessionStateBuilder {
    fn with_numasort(self) -> Self {
        self.with_physical_optimizer_rule(Arc::new(rule::Rule(None)))
    }

    fn with_numasort_on(self, runtime: Runtime) -> Self {
        self.with_physical_optimizer_rule(Arc::new(rule::Rule(Some(runtime))))
    }
}
