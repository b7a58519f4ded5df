//! The library as its users call it, on the CPU and on the software Vulkan device.

mod arrays;
mod equivariant;
mod methods;
mod polynomials;
mod refusals;
mod triangle;
mod upstream;

use std::process::Command;

/// A test of each function for each back end, in a module of the back end's name.
macro_rules! on_each_device {
    ($($name:ident),*) => {
        mod cpu {
            $(#[test]
            fn $name() {
                for dtype in [burn_tensor::DType::F64, burn_tensor::DType::F32] {
                    super::$name::<burn_flex::Flex>(&$crate::arrays::On(Default::default(), dtype));
                }
            })*
        }
        mod gpu {
            $(#[test]
            fn $name() {
                if let Some(on) = $crate::arrays::gpu() {
                    super::$name::<$crate::arrays::Gpu>(&on);
                }
            })*
        }
    };
}
use on_each_device;

/// Runs the tests whose names have a text, in a process of their own, and gives what they print.
fn again(filter: &str, change: impl FnOnce(&mut Command) -> &mut Command) -> (bool, String) {
    let output = change(Command::new(std::env::current_exe().unwrap()).arg(filter)).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(!text.contains("running 0 tests"));
    (output.status.success(), text)
}

#[test]
fn the_other_instruction_sets_pass_too() {
    for isa in &mlipd_fused::cpu::InstructionSet::available()[1..] {
        let (passed, text) =
            again("::cpu::", |command| command.arg("on_a_cpu").env("MLIPD_INSTRUCTION_SET", isa.to_string()));
        assert!(passed, "{isa}: {text}");
    }
    let (passed, text) = again("upstream::cpu::", |command| command.env("MLIPD_INSTRUCTION_SET", "mmx"));
    assert!(!passed && text.contains("but this processor has"), "{text}");
}
