//! The part of PostgreSQL's connection URIs that KCS supports.

use std::fmt;
use std::net::IpAddr;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const MAX_SERVERS: usize = 8;

/// Where a database is, and as whom to use it. It displays in one spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DatabaseUrl {
    /// The role.
    pub user: String,
    /// Names or addresses, with their ports. The one that is not a standby is used.
    pub servers: Vec<(String, u16)>,
    /// The database.
    pub name: String,
    /// False only with `sslmode=disable`.
    pub tls: bool,
}

/// What people put in a URL that a policy does not keep there.
#[derive(Default)]
pub struct UrlExtras {
    /// From the user's part, or from `password`.
    pub password: Option<String>,
    /// From `sslrootcert`.
    pub ca_file: Option<String>,
}

impl DatabaseUrl {
    /// No error repeats the text, which may hold a password.
    pub fn parse(text: &str) -> Result<(Self, UrlExtras), &'static str> {
        const FORM: &str = "the URL must be postgres://USER@HOST[:PORT]/DATABASE";
        let rest = text.trim().split_once("://").filter(|(scheme, _)| {
            ["postgres", "postgresql"].iter().any(|known| scheme.eq_ignore_ascii_case(known))
        });
        let (rest, query) = split(rest.ok_or(FORM)?.1, '?');
        let (authority, name) = split(rest, '/');
        let (login, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = split(login, ':');

        let (mut user, mut name) = (decode(user)?, decode(name.unwrap_or_default())?);
        let mut extras = UrlExtras { password: password.map(decode).transpose()?, ca_file: None };
        let mut tls = true;
        for pair in query.unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = split(pair, '=');
            match (key, decode(value.unwrap_or_default())?) {
                ("user", value) => user = value,
                ("dbname", value) => name = value,
                ("password", value) => extras.password = Some(value),
                ("sslrootcert", value) => extras.ca_file = Some(value),
                // Whichever is named, the certificate and the host name are verified.
                ("sslmode", mode) if ["require", "verify-ca", "verify-full"].contains(&&*mode) => {
                    tls = true
                }
                ("sslmode", mode) if mode == "disable" => tls = false,
                ("sslmode", _) => return Err("sslmode must be verify-full or disable"),
                ("target_session_attrs", kind) if ["primary", "read-write"].contains(&&*kind) => {}
                _ => return Err("the URL may set only sslmode, sslrootcert, user and password"),
            }
        }
        let servers = servers.split(',').map(server).collect::<Option<Vec<_>>>().ok_or(FORM)?;
        if user.is_empty() {
            return Err("the URL names no user; write postgres://USER@HOST[:PORT]/DATABASE");
        } else if servers.len() > MAX_SERVERS {
            return Err("the URL may name at most 8 servers");
        } else if !tls && !servers.iter().all(|(host, _)| is_loopback(host)) {
            return Err("sslmode=disable is only for a database on loopback");
        }
        let name = if name.is_empty() { user.clone() } else { name };
        Ok((Self { user, servers, name, tls }, extras))
    }

    /// Each server as `host:port`.
    pub fn addresses(&self) -> impl Iterator<Item = String> {
        self.servers.iter().map(|(host, port)| match host.contains(':') {
            true => format!("[{host}]:{port}"),
            false => format!("{host}:{port}"),
        })
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ESCAPED: &percent_encoding::AsciiSet =
            &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');
        let [user, name] = [&self.user, &self.name].map(|it| utf8_percent_encode(it, ESCAPED));
        let servers = self.addresses().collect::<Vec<_>>().join(",");
        let query = if self.tls { "" } else { "?sslmode=disable" };
        write!(f, "postgres://{user}@{servers}/{name}{query}")
    }
}

fn server(text: &str) -> Option<(String, u16)> {
    let (host, port) = match text.strip_prefix('[') {
        Some(rest) => {
            let (host, port) = rest.split_once(']')?;
            let port = if port.is_empty() { None } else { Some(port.strip_prefix(':')?) };
            (host.parse::<std::net::Ipv6Addr>().ok()?.to_string(), port)
        }
        None => {
            let (host, port) = split(text, ':');
            rustls_pki_types::ServerName::try_from(host).ok()?;
            (host.to_ascii_lowercase(), port)
        }
    };
    Some((host, port.map_or(Some(5432), |port| port.parse().ok().filter(|&port| port != 0))?))
}

fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

fn split(text: &str, at: char) -> (&str, Option<&str>) {
    text.split_once(at).map_or((text, None), |(before, after)| (before, Some(after)))
}

fn decode(text: &str) -> Result<String, &'static str> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|it| !it.contains('\0'));
    decoded.map(Into::into).ok_or("a %-escape in the URL is not text")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_gives_one_url_that_reads_back_the_same() {
        for (text, normal, password) in [
            ("postgresql://u@DB.example", "postgres://u@db.example:5432/u", None),
            (
                "postgres://u:p%40:@a:1,[::1]/d?sslmode=require",
                "postgres://u@a:1,[::1]:5432/d",
                Some("p@:"),
            ),
            (
                " postgres://127.0.0.1/a%20b?user=x%2Fy&password=p&sslmode=disable\n",
                "postgres://x%2Fy@127.0.0.1:5432/a%20b?sslmode=disable",
                Some("p"),
            ),
        ] {
            let (url, extras) = DatabaseUrl::parse(text).unwrap();
            assert_eq!((url.to_string().as_str(), extras.password.as_deref()), (normal, password));
            assert_eq!(DatabaseUrl::parse(normal).unwrap().0, url);
        }
    }

    #[test]
    fn a_url_that_could_be_read_as_weaker_is_refused() {
        for (text, cause) in [
            ("postgres://u@db.example/d?sslmode=disable", "loopback"),
            ("postgres://u@127.0.0.1,10.0.0.1/d?sslmode=disable", "loopback"),
            ("postgres://u@h/d?sslmode=prefer", "sslmode must be"),
            ("postgres://u@h/d?options=-c%20synchronous_commit=off", "may set only"),
            ("postgres://h/d", "no user"),
            ("postgres://u@h:0/d", "must be postgres://"),
            ("postgres://u@/d", "must be postgres://"),
            ("mysql://u@h/d", "must be postgres://"),
            ("postgres://u%00@h/d", "not text"),
            ("postgres://u@a,b,c,d,e,f,g,h,i/d", "at most 8"),
        ] {
            assert!(DatabaseUrl::parse(text).err().unwrap().contains(cause), "{text}");
        }
    }
}
