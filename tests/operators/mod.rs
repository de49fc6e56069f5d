//! The life of a deployment, as its operators, auditors and clients see it.

mod site;

mod audit;
mod docs;
mod emergency;
mod following;
mod forgeries;
mod keys;
mod orders;
mod receipts;
mod recovery;
mod rotation;
mod running;
mod story;
mod upgrade;
