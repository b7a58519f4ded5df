//! The bond of N₂, from a running server: `cargo run --release --example evaluate [ADDRESS [MODEL]]`

use futures_util::{TryStreamExt, stream};
use mlipd_client::{Client, Error, v1};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let mut arguments = std::env::args().skip(1);
    let client = Client::connect(&arguments.next().unwrap_or("127.0.0.1:50051".into())).await?;
    let model = arguments.next().unwrap_or_default();
    let request = |length: f64| {
        let positions = vec![0.0, 0.0, 0.0, 0.0, 0.0, length];
        let structure = v1::Structure { numbers: vec![7, 7], positions, ..Default::default() };
        v1::EvaluateRequest { structure: Some(structure), model: model.clone(), ..Default::default() }
    };

    let result = client.evaluate(request(1.1)).await?;
    println!("{} gives {:.6} eV at 1.10 Å", result.model, result.energy);

    // A stream's structures share batches, and their answers come in any order.
    let lengths = [1.0, 1.05, 1.15, 1.2];
    let mut answers = client.evaluate_stream(stream::iter(lengths.map(request)));
    while let Some(answer) = answers.try_next().await? {
        println!("{:.2} Å: {:+.6} eV/Å", lengths[answer.index], answer.result?.forces[5]);
    }
    Ok(())
}
