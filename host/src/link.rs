//! Answers the enclave's requests.

use std::io;
use std::sync::Arc;

use kcs_proto::frame;
use kcs_proto::link::{Boot, Conflict, Done, Report, Request, Response, Wishes, request, response};
use kcs_proto::socket::{Listener, Stream};
use tokio::sync::watch;

use crate::State;
use crate::store::{Store, Written};

pub(crate) struct Link {
    pub(crate) store: Arc<Store>,
    pub(crate) first_start: bool,
    pub(crate) state: watch::Sender<State>,
}

impl Link {
    /// Serves one enclave at a time, so the last write of one ends before the next one reads.
    pub(crate) async fn serve(self, listener: Listener) {
        loop {
            match listener.accept().await {
                Ok(enclave) => {
                    let Err(cause) = self.converse(enclave).await;
                    self.state.send_modify(|state| {
                        (state.publication, state.metrics) = Default::default()
                    });
                    tracing::debug!(%cause, "the link to the enclave closed");
                }
                Err(cause) => crate::back_off(cause).await,
            }
        }
    }

    async fn converse(&self, mut enclave: Stream) -> io::Result<std::convert::Infallible> {
        loop {
            let request: Request = frame::read(&mut enclave, frame::MAX_BATCH_BYTES).await?;
            let request = request.kind.ok_or_else(|| io::Error::other("unknown request"))?;
            let answer = self.answer(request).await.unwrap_or_else(response::Kind::Fault);
            frame::write(&mut enclave, &Response { kind: Some(answer) }).await?;
        }
    }

    async fn answer(&self, request: request::Kind) -> Result<response::Kind, String> {
        use request::Kind as Ask;
        use response::Kind as Answer;

        Ok(match request {
            Ask::ReadBoot(_) => {
                let roots = self.store.run(Store::roots).await?;
                Answer::Boot(Boot { roots, first_start: self.first_start })
            }
            Ask::ReadSecrets(after) => {
                Answer::Secrets(self.store.run(move |store| store.secrets(&after)).await?)
            }
            Ask::ReadAnchors(_) => Answer::Anchors(self.store.run(Store::anchors).await?),
            Ask::ReadEntries(after) => {
                Answer::Entries(self.store.run(move |store| store.entries(&after)).await?)
            }
            Ask::ReadReply(address) => {
                Answer::Blob(self.store.run(move |store| store.reply(&address)).await?)
            }
            Ask::ReadChunk(address) => {
                Answer::Blob(self.store.run(move |store| store.chunk(&address)).await?)
            }
            Ask::Write(write) => match self.store.run(move |store| store.write(&write)).await? {
                Written::All => Answer::Done(Done {}),
                Written::Nothing => Answer::Conflict(Conflict {}),
            },
            Ask::Report(Report { publication, metrics }) => {
                self.state.send_modify(|state| {
                    state.publication = publication.map(Arc::new).or(state.publication.take());
                    state.metrics = metrics;
                });
                Answer::Wishes(Wishes { drain: self.state.borrow().draining })
            }
        })
    }
}
