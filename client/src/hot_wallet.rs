//! The calls on a wallet's records and active mandates.

use kcs_proto::v1;

use crate::{Call, Error, WalletCalls};

impl WalletCalls {
    /// Keeps `value` under `name`, in place of any other. A lifetime of zero has no end.
    pub fn put_record(
        &self,
        name: &str,
        value: &[u8],
        lifetime_seconds: u32,
    ) -> Call<v1::PutRecordRequest> {
        let (name, value) = (name.into(), value.into());
        self.call(v1::PutRecordRequest { call: None, name, value, lifetime_seconds })
    }

    /// Reads a record.
    pub fn get_record(&self, name: &str) -> Call<v1::GetRecordRequest> {
        self.call(v1::GetRecordRequest { call: None, name: name.into() })
    }

    /// Deletes a record.
    pub fn delete_record(&self, name: &str) -> Call<v1::DeleteRecordRequest> {
        self.call(v1::DeleteRecordRequest { call: None, name: name.into() })
    }

    /// Lists the records, without their values.
    pub fn list_records(&self) -> Call<v1::ListRecordsRequest> {
        self.call(v1::ListRecordsRequest { call: None })
    }

    /// One page of the active mandates. Zero and an empty token give the default first page.
    pub async fn list_mandates(
        &self,
        page_size: u32,
        page_token: &str,
    ) -> Result<v1::ListMandatesResponse, Error> {
        let (wallet_id, page_token) = (self.id.clone(), page_token.to_owned());
        let request = v1::ListMandatesRequest { wallet_id, page_size, page_token };
        self.client.unary("/kcs.v1.Custody/ListMandates", request).await
    }
}
