//! A headless Chromium, driven by its DevTools protocol over a pipe. It can resolve no name.

use std::{
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, ChildStdout, Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

/// It reads commands from descriptor 3 and writes to 4. Its sandbox does not run as root or in containers.
const START: &str = "exec timeout 600 chromium --headless --no-sandbox --disable-gpu \
    --disable-background-networking --disable-component-update --host-resolver-rules='MAP * ~NOTFOUND' \
    --remote-debugging-pipe --user-data-dir=\"$0\" 3<&0 4>&1 </dev/null >/dev/null 2>&1";

pub struct Tab {
    browser: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    events: Vec<Value>,
    _profile: TempDir,
}

impl Tab {
    pub fn open(page: &Path) -> Self {
        let profile = tempfile::tempdir().unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-c", START]).arg(profile.path()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut browser = shell.spawn().unwrap();
        let replies = BufReader::new(browser.stdout.take().unwrap());
        let mut tab =
            Self { browser, replies, session: None, events: Vec::new(), _profile: profile };

        let target = tab.call("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": target["targetId"], "flatten": true});
        tab.session = Some(tab.call("Target.attachToTarget", attach)["sessionId"].take());
        for domain in ["Page", "Runtime", "Log", "Network"] {
            tab.call(&format!("{domain}.enable"), json!({}));
        }
        tab.resize(1200);
        tab.call("Page.navigate", json!({"url": format!("file://{}", page.display())}));
        tab.wait_until("location.protocol === 'file:' && document.readyState === 'complete'");
        tab
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut command = json!({"id": 1, "method": method, "params": params});
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        write!(self.browser.stdin.as_ref().unwrap(), "{command}\0").unwrap();
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "chromium is not installed, or ended early");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            assert!(message["error"].is_null(), "{method}: {message}");
            assert_ne!(
                message["method"], "Page.javascriptDialogOpening",
                "a label ran as a script"
            );
            if message["id"] == 1 {
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    pub fn evaluate(&mut self, script: &str) -> Value {
        let mut reply =
            self.call("Runtime.evaluate", json!({"expression": script, "returnByValue": true}));
        assert!(reply["exceptionDetails"].is_null(), "{script}: {reply}");
        reply["result"]["value"].take()
    }

    pub fn wait_until(&mut self, condition: &str) {
        while self.evaluate(condition) != true {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }

    pub fn text(&mut self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector({selector:?}).textContent"));
        text.as_str().unwrap().into()
    }

    pub fn count(&mut self, selector: &str) -> u64 {
        self.evaluate(&format!("document.querySelectorAll({selector:?}).length")).as_u64().unwrap()
    }

    /// With the mouse, so that it must be in sight.
    pub fn click(&mut self, selector: &str) {
        let at = self.evaluate(&format!(
            "{{ const it = document.querySelector({selector:?}); it.scrollIntoView();
               const box = it.getBoundingClientRect(); [box.x + box.width / 2, box.y + box.height / 2] }}"
        ));
        for kind in ["mousePressed", "mouseReleased"] {
            let event =
                json!({"type": kind, "x": at[0], "y": at[1], "button": "left", "clickCount": 1});
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    pub fn press(&mut self, key: &str) {
        for kind in ["keyDown", "keyUp"] {
            self.call("Input.dispatchKeyEvent", json!({"type": kind, "key": key}));
        }
    }

    pub fn resize(&mut self, width: u32) {
        let size = json!({"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", size);
    }

    /// That nothing was thrown or logged, and that the page itself was all that was fetched.
    #[track_caller]
    pub fn assert_quiet(&self) {
        let all =
            |method: &str| Vec::from_iter(self.events.iter().filter(|it| it["method"] == method));
        let said =
            ["Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded"].map(all);
        assert!(said.iter().all(Vec::is_empty), "{said:?}");
        assert_eq!(all("Network.requestWillBeSent").len(), 1);
    }
}

impl Drop for Tab {
    /// Chromium ends when its pipe is closed, which waiting does first.
    fn drop(&mut self) {
        let _ = self.browser.wait();
    }
}
