//! The enclave's counts in Prometheus's text format.

use kcs_proto::link::Metric;

use crate::State;

pub(crate) fn render(state: &State) -> String {
    let ready =
        Metric { name: "kcs_ready".into(), value: state.is_ready().into(), ..Metric::default() };
    let (mut text, mut family) = (String::new(), "");
    for Metric { name, labels, value } in state.metrics.iter().chain([&ready]) {
        if name != family {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            text += &format!("# TYPE {name} {kind}\n");
            family = name;
        }
        // Labels are ids and names from fixed ASCII sets, for which `{:?}` is the format's quoting.
        let labels: Vec<_> =
            labels.iter().map(|(label, value)| format!("{label}={value:?}")).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        text += &format!("{name}{labels} {value}\n");
    }
    text
}
