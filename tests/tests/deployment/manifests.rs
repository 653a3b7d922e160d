//! The files for Kubernetes and Prometheus, checked by those projects' schemas and tools.

use crate::packaged_file;
use farmem_tests::{Memserver, Run, free_port, repository, wait_for_port};
use std::fs;

fn promtool(words: &[&str]) -> Run {
    let run = Run::new(packaged_file("prometheus", "usr/bin/promtool")).args(words);
    run.dir(repository().join("deploy/prometheus"))
}

#[test]
fn the_kubernetes_manifests_fit_the_schema() {
    let validate = Run::new("kubernetes-validate").arg("--strict");
    let files = ["job.yaml", "memserver.yaml"];
    let outcome = validate.args(files).dir(repository().join("deploy/kubernetes")).output();
    assert_eq!(outcome.assert_success().text().matches(" passed ").count(), 4, "{outcome}");
}

#[test]
fn the_alerts_fire_when_they_should() {
    promtool(&["check", "rules", "alerts.yml"]).output().assert_success();
    promtool(&["test", "rules", "alerts_test.yml"]).output().assert_success();
}

#[test]
fn the_alerts_read_metrics_that_exist() {
    let ports = [free_port(), free_port()];
    let [lender, client] = ports.map(|port| format!("127.0.0.1:{port}"));
    let server = Memserver::start_at("127.0.0.1:0", ["--capacity", "64M", "--metrics", &lender]);
    let job = Run::new("sleep").arg("600").job().server(server.url());
    let _job = job.flags(["--metrics", &client]).spawn();
    _ = ports.map(wait_for_port);
    let scrape = |address| {
        let run = Run::new("busybox").args(["wget", "-Y", "off", "-qO-"]);
        run.arg(format!("http://{address}/metrics")).output().assert_success().text()
    };
    let served = scrape(lender) + &scrape(client);
    promtool(&["check", "metrics"]).stdin(served.clone()).output().assert_success();

    let alerts = fs::read_to_string(repository().join("deploy/prometheus/alerts.yml")).unwrap();
    let words = alerts.split(|it: char| !it.is_alphanumeric() && it != '_');
    let used: Vec<_> =
        words.filter(|it| it.starts_with("farmem_") || it.starts_with("memserver_")).collect();
    assert!(used.len() >= 4, "{used:?}");
    for name in used {
        assert!(served.contains(&format!("# TYPE {name} ")), "{name} is not among:\n{served}");
    }
}
