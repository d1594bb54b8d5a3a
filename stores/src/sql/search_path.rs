//! Finds the `search_path` among the options that a Postgres connection starts with.

/// The first named schema of the last `search_path` in options such as `-c search_path=a,b`.
pub(super) fn first_schema(options: &str) -> Option<String> {
    let path = arguments(options).into_iter().rev().find_map(|argument| {
        let (name, value) = argument.split_once('=')?;
        let name = name.trim_start_matches("-c").trim_start_matches('-').replace('-', "_");
        name.eq_ignore_ascii_case("search_path").then(|| value.to_owned())
    })?;
    names(&path).into_iter().find(|name| !matches!(name.as_str(), "" | "$user"))
}

/// Splits at white space, which a backslash escapes.
fn arguments(options: &str) -> Vec<String> {
    let (mut done, mut current) = (Vec::new(), String::new());
    let mut chars = options.chars();
    while let Some(char) = chars.next() {
        match char {
            '\\' => current.extend(chars.next()),
            _ if char.is_ascii_whitespace() => done.push(std::mem::take(&mut current)),
            _ => current.push(char),
        }
    }
    done.push(current);
    done
}

/// Splits a list of identifiers, folding those without quotes to lower case.
fn names(list: &str) -> Vec<String> {
    let (mut done, mut current) = (Vec::new(), String::new());
    let mut is_quoted = false;
    let mut chars = list.chars().peekable();
    while let Some(char) = chars.next() {
        match char {
            '"' if is_quoted && chars.next_if_eq(&'"').is_some() => current.push('"'),
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => current.push(char),
            ',' => done.push(std::mem::take(&mut current)),
            _ if char.is_ascii_whitespace() => {}
            _ => current.push(char.to_ascii_lowercase()),
        }
    }
    done.push(current);
    done
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_schema_that_the_server_would_use() {
        for (options, schema) in [
            ("-c search_path=App,public", Some("app")),
            ("-csearch_path=a --search-path=b -c work_mem=1MB", Some("b")),
            (r#"--search_path="$user",\ "My\ ""A"",B""#, Some(r#"My "A",B"#)),
            ("-c search_path=", None),
            ("-c work_mem=1MB", None),
        ] {
            assert_eq!(first_schema(options).as_deref(), schema, "{options}");
        }
    }
}
