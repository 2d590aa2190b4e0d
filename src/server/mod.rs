//! The process: threads, listeners and connections, from start-up to exit.

mod connection;
pub mod features;
mod input;
mod janitor;
mod listener;
mod logging;
mod process;
mod purger;
mod spare;
mod workers;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use std::pin::pin;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use self::listener::Listener;
use self::workers::Workers;
use crate::config::{self, Config, Invocation};
use crate::engine::Engine;
use crate::identity::REDIS_VERSION;
use crate::persistence::{self, Persistence};

/// Clients wait this long for the data to load, unaccepted, before they are told LOADING.
const BRIEF_LOAD: Duration = Duration::from_millis(250);
/// How long connections get, at exit, to pass their sockets as much of their replies as fits.
const FAREWELL: Duration = Duration::from_secs(1);

/// Does what the `skerry` binary does with these arguments, which do not include its name.
pub fn run(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let outcome = config::from_command_line(args, std::env::vars_os())
        .map_err(|error| error.to_string())
        .and_then(|invocation| match invocation {
            Invocation::Serve { config, warnings } => serve(*config, &warnings),
            Invocation::Check(path) => check(&path),
            Invocation::Help => print(&config::help()),
            Invocation::Version => {
                print(&format!("skerry {} (Redis {REDIS_VERSION})\n", env!("CARGO_PKG_VERSION")))
            }
        });
    outcome
        .inspect_err(|cause| eprintln!("skerry: {cause}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn check(path: &Path) -> Result<(), String> {
    let mut report = String::new();
    let verdict = persistence::check(path, features::commands(), &mut report);
    print(&report)?;
    verdict.map_err(|error| error.to_string())
}

fn print(text: &str) -> Result<(), String> {
    std::io::stdout().write_all(text.as_bytes()).map_err(|error| error.to_string())
}

/// Serves until SHUTDOWN or a signal. An error is one line that says why it could not start.
fn serve(mut config: Config, warnings: &[String]) -> Result<(), String> {
    process::enter_dir(&config)?;
    logging::start(&config)?;
    tracing::info!(
        threads = config.threads,
        shards = config.shards,
        pid = std::process::id(),
        "Skerry {} is starting",
        env!("CARGO_PKG_VERSION")
    );
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    listener::make_room_for_clients(&mut config);

    let no_threads = |error| format!("cannot start threads: {error}");
    let control =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(no_threads)?;
    let workers = Arc::new(Workers::start(config.threads).map_err(no_threads)?);
    let result = control.block_on(async {
        let listeners = Listener::bind_all(&mut config)?;
        // Only now, lest a second server on a taken port remove the first one's file.
        let _pid_file = process::PidFile::create(&config);
        let engine = Engine::new(
            config,
            features::commands(),
            features::services(),
            control.handle().clone(),
        );
        operate(&engine, listeners, &workers).await
    });
    // A script may still be running, and the data need not be freed: the process is about to end.
    std::mem::forget((control, workers));
    result
}

async fn operate(
    engine: &Arc<Engine>,
    listeners: Vec<Listener>,
    workers: &Arc<Workers>,
) -> Result<(), String> {
    engine.services().try_for_each(|service| service.start(engine))?;
    engine.start();
    tokio::spawn(janitor::run(engine.clone()));
    tokio::spawn(purger::run(workers.clone()));

    let mut loading = pin!(engine.service::<Persistence>().load());
    let is_loaded =
        tokio::time::timeout(BRIEF_LOAD, &mut loading).await.ok().transpose()?.is_some();
    let addresses: Vec<_> = listeners.iter().map(Listener::to_string).collect();
    let mut accepting = tokio::task::JoinSet::new();
    for listener in listeners {
        accepting.spawn(listener.accept_forever(engine.clone(), workers.clone()));
    }
    let failure = async {
        if !is_loaded {
            tracing::info!("Answering LOADING on {}", addresses.join(", "));
            loading.await?;
        }
        addresses
            .iter()
            .for_each(|address| tracing::info!("Ready to accept connections on {address}"));
        std::future::pending::<Result<(), String>>().await
    };
    tokio::select! {
        result = failure => result?,
        () = engine.stopped() => {}
    }
    accepting.shutdown().await;

    engine.clients.iter().for_each(|client| client.close());
    let all_gone = async {
        while !engine.clients.is_empty() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    _ = tokio::time::timeout(FAREWELL, all_gone).await;
    engine.service::<Persistence>().release_files();
    tracing::info!("Skerry has stopped");
    Ok(())
}
