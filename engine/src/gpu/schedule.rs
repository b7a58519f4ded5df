//! Ordering tasks so that the small ones come together, and making one launch of each run of those.

use mlipd_fused::gpu::{Access, Action, Operation};

/// An operation whose views have the numbers of their arrays for offsets.
pub(super) struct Task<T> {
    pub operation: Operation,
    pub weights: Vec<T>,
}

/// Two tasks that use one array keep their order, unless both only read it. The last task stays last.
pub(super) fn merge<T>(mut tasks: Vec<Task<T>>) -> Vec<Task<T>> {
    let (last, mut launches) = (tasks.pop(), Vec::<Task<T>>::new());
    let mut small = true;
    while !tasks.is_empty() {
        let mut passed = Vec::new();
        let ready = tasks.extract_if(.., |task| {
            let uses: Vec<_> = task.operation.views().into_iter().map(|(view, access)| (view.offset, access)).collect();
            let waits = uses.iter().any(|&(array, access)| {
                passed.contains(&(array, Access::Write))
                    || access == Access::Write && passed.contains(&(array, Access::Read))
            });
            let taken = !waits && matches!(task.operation, Operation::Atomwise(_)) == small;
            passed.extend(uses.into_iter().filter(|_| !taken));
            taken
        });
        ready.for_each(|task| append(&mut launches, task));
        small = !small;
    }
    launches.extend(last);
    launches
}

fn append<T>(launches: &mut Vec<Task<T>>, task: Task<T>) {
    match (launches.last_mut(), task) {
        (
            Some(Task { operation: Operation::Atomwise(chain), weights }),
            Task { operation: Operation::Atomwise(steps), weights: more },
        ) => {
            for mut step in steps {
                if let Action::Linear(lookup) = &mut step.action {
                    lookup.start += weights.len();
                }
                chain.push(step);
            }
            weights.extend(more);
        }
        (_, task) => launches.push(task),
    }
}
